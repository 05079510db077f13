import os
import subprocess
import sys

PROGRAM = """
import pathlib, sys, jax
from survflow.runtime import enable_compile_cache

enable_compile_cache()
assert jax.jit(lambda x: 2 * x)(1.0) == 2
(entry,) = pathlib.Path(sys.argv[1]).glob("*lambda*-cache")
half = entry.read_bytes()[: entry.stat().st_size // 2]
entry.write_bytes(half)
jax.clear_caches()
assert jax.jit(lambda x: 2 * x)(1.0) == 2
assert entry.stat().st_size > len(half)
"""


def test_a_truncated_entry_is_written_again_without_a_warning(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-W", "error::UserWarning", "-c", PROGRAM, tmp_path]
    subprocess.run(command, env=environment, check=True, timeout=300)
