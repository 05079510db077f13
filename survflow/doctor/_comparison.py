"""Running a kernel on a device, against the same kernel in float64 on the CPU."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from survflow.doctor._catalogue import Kernel
from survflow.runtime._compiling import on_device

_REPEATS = 3


class Comparison(NamedTuple):
    error: float  # the largest, as a share of the largest reference value; inf for NaN
    seconds: float
    reference_seconds: float


def compare(kernel: Kernel, devices: list[Any]) -> list[Comparison]:
    """On each device. Times leave out compilation, and the way to and from the device."""
    function, arguments = kernel.build(np.random.default_rng(0), devices[0].platform != "cpu")
    arguments = jax.tree.map(
        lambda leaf: leaf.astype(float) if eqx.is_inexact_array(leaf) else leaf, arguments
    )
    compiled = eqx.filter_jit(function)
    truth, reference = _run(compiled, arguments, jax.local_devices(backend="cpu")[0], wide=True)
    runs = (_run(compiled, arguments, device, kernel.wide) for device in devices)
    return [Comparison(max(map(_error, results, truth)), seconds, reference) for results, seconds in runs]


def _run(function: Callable[..., Any], arguments: Any, device: Any, wide: bool) -> tuple[list[Any], float]:
    seconds = []
    with jax.enable_x64(wide), jax.default_device(device):
        placed = jax.block_until_ready(on_device(arguments, device))
        for _ in range(1 + _REPEATS):
            started = time.perf_counter()
            results = jax.block_until_ready(function(*placed))
            seconds.append(time.perf_counter() - started)
    return jax.device_get(jax.tree.leaves(results)), min(seconds[1:])


def _error(result: np.ndarray, truth: np.ndarray) -> float:
    result, truth = result.astype(float), truth.astype(float)
    differs = result != truth  # equal infinities agree
    size = np.abs(truth[np.isfinite(truth)]).max(initial=np.finfo(float).tiny)
    error = np.abs(result[differs] - truth[differs]).max(initial=0.0) / size
    return np.inf if np.isnan(error) else float(error)
