"""Calling JAX from another thread, under the settings of the thread that asked."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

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
