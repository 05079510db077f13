import os
import subprocess
import sys

PROGRAM = """
import pathlib, sys, jax
import survflow.cli.doctor
from survflow.cli import main

def run(options):
    jax.clear_caches()
    assert jax.jit(lambda x: 2 * x)(1.0) == 2
    return survflow.cli.doctor.Result(None)

survflow.cli.doctor.run = run
main(["doctor"])
(entry,) = pathlib.Path(sys.argv[1]).glob("*lambda*-cache")
half = entry.read_bytes()[: entry.stat().st_size // 2]
entry.write_bytes(half)
main(["doctor"]), main(["doctor"])
assert entry.stat().st_size > len(half)
"""


def test_a_truncated_entry_is_written_again_without_a_warning(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", PROGRAM, tmp_path]
    done = subprocess.run(command, env=environment, check=True, timeout=300, capture_output=True, text=True)
    assert "warning" not in done.stderr.lower()
