"""The persistent compile cache. Only the command line turns it on: a library leaves JAX's settings alone."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

import jax


def enable_compile_cache() -> None:
    """Keep compiled programs in JAX_COMPILATION_CACHE_DIR if it is set, or in the user's cache folder."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "survflow"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # without a home folder, runs are slower but just as right
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _drop_damaged_entries()


@functools.cache
def _drop_damaged_entries() -> None:
    """JAX writes an entry in place and never replaces one, so a kill or a full disk spoils it for good.

    Its warning does not name the file, and it has no hook for this, so its reader is wrapped. Under a JAX
    that has moved the reader, a damaged entry costs its warning and a compilation, as it does unwrapped.
    """
    try:
        from jax._src import compilation_cache

        read = compilation_cache.get_executable_and_time
    except (ImportError, AttributeError):
        return

    def read_or_drop(key: str, *arguments: Any, **settings: Any) -> Any:
        try:
            return read(key, *arguments, **settings)
        except Exception:
            with contextlib.suppress(OSError):
                (Path(jax.config.values["jax_compilation_cache_dir"]) / f"{key}-cache").unlink()
                return None, None  # a miss: the program is compiled and written again
            raise

    compilation_cache.get_executable_and_time = read_or_drop  # type: ignore[assignment]
