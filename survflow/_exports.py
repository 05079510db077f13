"""What a package offers to the other packages, imported on first use so that help never waits for JAX."""

import ast
import contextlib
import functools
import gc
import importlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any


def on_first_use(package: str) -> Callable[[str], Any]:
    """A `__getattr__` for `package`, which carries out the imports under its `if TYPE_CHECKING:` when asked.

    Those lines are thus the one list of exports, for the type checker, the import linter and Python alike.
    """

    def find(name: str) -> Any:
        home = _homes(package).get(name)
        if home is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        with _collection_paused():
            if home == package:
                return importlib.import_module(f"{package}.{name}")
            return getattr(importlib.import_module(home), name)

    return find


@contextlib.contextmanager
def _collection_paused() -> Iterator[None]:
    """Large imports leave little garbage, but searching them for it would take a tenth of their time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@functools.cache
def _homes(package: str) -> dict[str, str]:
    source = ast.parse(Path(str(sys.modules[package].__file__)).read_text("utf-8"))
    blocks = [node for node in source.body if isinstance(node, ast.If)]
    imports = [node for block in blocks for node in block.body if isinstance(node, ast.ImportFrom)]
    return {alias.name: str(node.module) for node in imports for alias in node.names}
