"""Running a kernel on devices, against the same kernel in float64 on the CPU."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from survflow.flow import Batch, RowMesh
from survflow.runtime import Call, Kernel, on_device

_REPEATS = 3


class Agreement(NamedTuple):
    """How a kernel's results and time compare with those of the reference."""

    error: float  # the largest, as a share of the largest reference value; inf for NaN
    seconds: float  # without compilation, and the way to and from the device
    reference_seconds: float


class KernelCheck:
    """A kernel on some devices. Its comparisons share one run of the reference."""

    def __init__(self, kernel: Kernel, devices: list[Any]) -> None:
        self.kernel, self._devices = kernel, devices

    def apart(self) -> Agreement:
        """On each device alone: the worst error, and the slowest time."""
        found = [self._compare(*self._plain, functools.partial(on_device, sharding=d)) for d in self._devices]
        return Agreement(*map(max, zip(*found, strict=True)))

    def together(self) -> Agreement:
        """As one program, in which the devices share a batch's rows and add up their results."""
        mesh = RowMesh(tuple(self._devices))
        return self._compare(*self._build(mesh), functools.partial(_share_out, mesh))

    def _compare(self, function: Callable[..., Any], arguments: Any, place: Callable[..., Any]) -> Agreement:
        truth, reference_seconds = self._reference
        with jax.enable_x64(self.kernel.wide):
            results, seconds = _timed(function, place(arguments))
        # Each device has its own copy of a joint result, and a bad link may spoil only one.
        errors = (
            _error(np.asarray(copy.data), np.asarray(expected))
            for result, expected in zip(results, truth, strict=True)
            for copy in result.addressable_shards
        )
        return Agreement(max(errors), seconds, reference_seconds)

    @functools.cached_property
    def _reference(self) -> tuple[list[Any], float]:
        (function, arguments), cpu = self._plain, jax.local_devices(backend="cpu")[0]
        with jax.enable_x64(True), jax.default_device(cpu):
            return _timed(function, on_device(arguments, cpu))

    @functools.cached_property
    def _plain(self) -> Call:
        return self._build()

    def _build(self, *mesh: RowMesh) -> Call:
        card = self._devices[0].platform != "cpu"
        function, arguments = self.kernel.build(np.random.default_rng(0), card, *mesh)
        return eqx.filter_jit(function), jax.tree.map(
            lambda leaf: leaf.astype(float) if eqx.is_inexact_array(leaf) else leaf, arguments
        )


def _share_out(mesh: RowMesh, arguments: tuple[Any, ...]) -> list[Any]:
    """As a fit does it: batches are split, with padding if need be, and all else is copied."""

    def split(batch: Batch) -> Batch:
        def gather(rows: np.ndarray, share: np.ndarray) -> Batch:
            at = np.unravel_index(rows, batch.weight.shape)
            return jax.tree.map(lambda values: values[at], batch)._replace(weight=share)

        return mesh.split(gather, np.arange(batch.weight.size).reshape(batch.weight.shape), batch.weight)

    return [split(each) if isinstance(each, Batch) else mesh.replicate(each) for each in arguments]


def _timed(function: Callable[..., Any], arguments: Any) -> tuple[list[Any], float]:
    seconds = []
    jax.block_until_ready(arguments)
    for _ in range(1 + _REPEATS):
        started = time.perf_counter()
        results = jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - started)
    return jax.tree.leaves(results), min(seconds[1:])


def _error(result: np.ndarray, truth: np.ndarray) -> float:
    result, truth = result.astype(float), truth.astype(float)
    differs = result != truth  # equal infinities agree
    size = np.abs(truth[np.isfinite(truth)]).max(initial=np.finfo(float).tiny)
    error = np.abs(result[differs] - truth[differs]).max(initial=0.0) / size
    return np.inf if np.isnan(error) else float(error)
