"""Data-parallel training: every device holds all the parameters, and its own share of each batch's rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from survflow.runtime import on_device

T = TypeVar("T")

_ROWS = "rows"


@dataclasses.dataclass(frozen=True)
class RowMesh:
    """With one device or none named, every method does the plain thing, and nothing is sharded."""

    devices: tuple[Any, ...] = ()

    @property
    def size(self) -> int:
        return max(len(self.devices), 1)

    @property
    def own_size(self) -> int:
        """How many of the devices are this process's."""
        return 1 if self.size == 1 else len(self.sharding().addressable_devices)

    def sharding(self, axis: int | None = None) -> NamedSharding:
        """Split along `axis`, or else a copy on every device."""
        spec = PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, _ROWS)
        return NamedSharding(Mesh(np.array(self.devices), (_ROWS,)), spec)

    def replicate(self, tree: T) -> T:
        if self.size == 1:
            return on_device(tree)
        arrays, rest = eqx.partition(tree, eqx.is_array)
        arrays = jax.device_get(arrays)
        return eqx.combine(self._assemble(lambda _: arrays, None), rest)

    def split(self, build: Callable[..., T], rows: np.ndarray, share: np.ndarray) -> T:
        """`build(rows, share)`, split along their last axis. A process builds only its own devices' parts."""
        if self.size == 1:
            return on_device(build(rows, share))
        padding = [(0, 0)] * (rows.ndim - 1) + [(0, -rows.shape[-1] % self.size)]
        rows_of = np.split(np.pad(rows, padding, mode="edge"), self.size, axis=-1)
        share_of = np.split(np.pad(share, padding[-share.ndim :]), self.size, axis=-1)
        return self._assemble(lambda part: build(rows_of[part], share_of[part]), rows.ndim - 1)

    def split_own(self, build: Callable[..., T], rows: np.ndarray, share: np.ndarray) -> T:
        """As `split`, for `rows` that only this process has, which its own devices divide evenly."""
        if self.size == 1:
            return on_device(build(rows, share))
        parts = zip(*(np.split(array, self.own_size, axis=-1) for array in (rows, share)), strict=True)
        return self._assemble(lambda _: build(*next(parts)), rows.ndim - 1)

    def run(self, function: Callable[..., T], shared: Any, split: Any, axis: int, joined: bool = True) -> T:
        """Within `jit`, call `function(shared, part)` on each device's part of `split` along `axis`.

        A `joined` result is the same on every device, by way of `total`. Any other stays split.
        """
        if self.size == 1:
            return function(shared, split)
        arrays, rest = eqx.partition(shared, eqx.is_array)
        rows = self.sharding(axis)
        return jax.shard_map(
            lambda arrays, part: function(eqx.combine(arrays, rest), part),
            mesh=rows.mesh,
            in_specs=(PartitionSpec(), rows.spec),
            out_specs=PartitionSpec() if joined else rows.spec,
            check_vma=False,  # or JAX would sum each weight's gradient over the devices on its own
        )(arrays, split)

    def total(self, values: Array) -> Array:
        """Within `run`, the sum over all devices."""
        return values if self.size == 1 else jax.lax.psum(values, _ROWS)

    def _assemble(self, build: Callable[[int], T], axis: int | None) -> T:
        sharding = self.sharding(axis)

        def join(*pieces: Array) -> Array:
            shape = tuple(n * self.size if index == axis else n for index, n in enumerate(pieces[0].shape))
            return jax.make_array_from_single_device_arrays(shape, sharding, list(pieces))

        own = sharding.addressable_devices
        parts = [on_device(build(part), device) for part, device in enumerate(self.devices) if device in own]
        return jax.tree.map(join, *parts)


ONE_DEVICE = RowMesh()
