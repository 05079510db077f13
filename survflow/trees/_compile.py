"""Compiling with numba: on first use, and once for each installation.

A `kernel` is called from Python, a `helper` only from other compiled code, and a `callback` is passed to a
kernel as an argument.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba import float64, int64

_MATRIX, _FLOATS, _INTEGERS = float64[:, ::1], float64[::1], int64[::1]
_NODE_ARGUMENTS = (_MATRIX, _FLOATS, _INTEGERS, _FLOATS, _MATRIX)  # y, weights, rows, setting, work
SUMMARISE = float64(*_NODE_ARGUMENTS, _FLOATS, _FLOATS)
SCAN = numba.void(*_NODE_ARGUMENTS, _INTEGERS, _FLOATS)

# Without wrappers for Python, a function compiles in half the time.
helper = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)  # type: ignore[call-overload]


def kernel(function: Callable[..., Any]) -> Any:
    """A function to call from Python. It releases the GIL, so that threads can grow trees side by side."""
    return _cached(functools.partial(numba.njit, nogil=True, no_cfunc_wrapper=True), function)


@functools.cache
def callback(function: Callable[..., Any], signature: Any) -> Any:
    """A function pointer. The engine is compiled once for all criteria, and each only if it is used."""
    return _cached(functools.partial(numba.cfunc, signature), function)


def _cached(compiler: Callable[..., Any], function: Callable[..., Any]) -> Any:
    try:
        return compiler(cache=True, error_model="numpy")(function)
    except RuntimeError:  # no folder can be written: slower to start, but just as right
        return compiler(error_model="numpy")(function)
