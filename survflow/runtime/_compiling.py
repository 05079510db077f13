"""Compiling a kernel together with its weights, in the working precision."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from survflow.runtime._devices import on_accelerator
from survflow.runtime._threads import cores

# What a caller may have set in a `with` block, which a new thread would not see.
_THREAD_LOCAL: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.debug_nans,
    jax.log_compiles,
    jax.numpy_rank_promotion,
)
_ARRAYS = (np.ndarray, np.generic, jax.Array)  # as in Equinox, whose import is too slow for this alone
# Options that make XLA faster on a CPU when the arrays are small.
_SMALL_ARRAYS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,  # fewer copies of a loop's state
    # Only products go to the library: its reductions take many times longer than a compiled loop's.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_ONE_THREAD = {"xla_cpu_multi_thread_eigen": False, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def with_current_settings(function: Callable[..., None]) -> Callable[..., None]:
    settings = [(setting, setting.value) for setting in _THREAD_LOCAL]

    def call(*arguments: Any) -> None:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            function(*arguments)

    return call


@contextlib.contextmanager
def compiling_ahead(rehearsal: Callable[[], None]) -> Iterator[None]:
    """Run `rehearsal` on a spare core, if there is one, so that its kernels are ready when the block ends."""
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(with_current_settings(rehearsal)) if cores() > 1 else None
        yield
    if pending:
        pending.result()


def float_type() -> Any:
    """float32, or float64 where the user has turned it on."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def on_device(tree: Any, sharding: Any = None) -> Any:
    """Move a tree's arrays to the device, in the working precision, and leave its other leaves alone."""

    def move(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.generic):
            leaf = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
        elif sharding is None or not isinstance(leaf, _ARRAYS):
            return leaf  # it may lie on several hosts already
        return jax.device_put(leaf, sharding)

    return jax.tree.map(move, tree)


def bind(kernel: Callable[..., Any], *fixed: Any, threads: bool = True) -> Callable[..., Any]:
    """`kernel(*fixed, *arrays)` as a function of the arrays, compiled, with `fixed` on the device.

    The modules in `fixed` are taken apart once. Doing that at each call costs more than a small kernel.
    Without `threads` a CPU does not split single operations, which pays when each takes microseconds.
    The result carries compiler options, so it cannot be called from within another compiled function.
    """
    leaves, structure = jax.tree.flatten(fixed)
    weights = on_device([leaf if isinstance(leaf, _ARRAYS) else None for leaf in leaves])
    rest = tuple(None if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
    options = {} if on_accelerator() else _SMALL_ARRAYS | ({} if threads else _ONE_THREAD)
    return functools.partial(_compiled(kernel, tuple(options.items())), (structure, rest), weights)


@functools.cache
def _compiled(kernel: Callable[..., Any], options: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
    def call(static: tuple[Any, tuple[Any, ...]], weights: list[Any], *arrays: Any) -> Any:
        structure, rest = static
        leaves = [other if weight is None else weight for weight, other in zip(weights, rest, strict=True)]
        return kernel(*jax.tree.unflatten(structure, leaves), *arrays)

    call.__name__ = kernel.__name__  # as profiles and the compile cache show it
    return jax.jit(call, static_argnums=0, compiler_options=dict(_known(options)))


@functools.cache
def _known(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    """The options that this XLA has. They only buy speed, and its releases rename them."""
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return () if len(options) <= 1 else _known(options[:1]) + _known(options[1:])
    return options
