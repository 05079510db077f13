"""The persistent compile cache. Only the command line turns it on: a library leaves JAX's settings alone."""

import contextlib
import glob
import os
from pathlib import Path

import jax

_DAMAGED = "Error reading persistent compilation cache entry for '"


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


def drop_damaged_entry(warning: str) -> bool:
    """If this is JAX's warning of a damaged entry, remove the program's entries for the next run to write.

    JAX writes an entry in place and never replaces one, so a kill or a full disk would spoil it for good.
    """
    if not warning.startswith(_DAMAGED):
        return False
    program = warning.removeprefix(_DAMAGED).partition("'")[0]
    for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{glob.escape(program)}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()
    return True
