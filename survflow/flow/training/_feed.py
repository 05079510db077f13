"""Getting batches onto the devices. A table that fits on a card stays there, and any other streams."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from survflow.flow._inputs import Inputs
from survflow.flow.training._batches import Batches
from survflow.flow.training._mesh import RowMesh
from survflow.flow.training._objectives import Batch
from survflow.runtime import fine_bucket, for_each, on_accelerator, row_slices

CHUNK = 25  # steps in one compiled call, and between checks
_CARD_CELLS = 1 << 28  # a GiB of inputs: the most for a resident table
_HOST_CELLS = 1 << 25
_HELD_OUT_BLOCK = 512
_READ_BLOCK = 1 << 14


def reader(inputs: Inputs, encoded: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A small table's inputs are worked out once, and a large one's batch by batch, on several threads."""
    if len(encoded) * inputs.width <= _HOST_CELLS:
        return inputs(encoded).__getitem__

    def read(rows: np.ndarray) -> np.ndarray:
        result = np.empty((len(rows), inputs.width), encoded.dtype)

        def fill(block: slice) -> None:
            result[block] = inputs(encoded.take(rows[block], axis=0))

        for_each(fill, row_slices(len(rows), _READ_BLOCK))
        return result

    return read


def held_out_block(batch_size: int, card: bool) -> int:
    """How many of a member's held-out rows are scored in one call."""
    return int(np.clip(8 * batch_size, _HELD_OUT_BLOCK, 8192)) if card else _HELD_OUT_BLOCK


class Feed(Protocol):
    def training(self, first: int) -> Batch:
        """The batches of the chunk that starts at step `first`."""

    def held_out(self) -> list[Batch]: ...


class DeviceBatches:
    def __init__(self, batches: Batches, mesh: RowMesh) -> None:
        self._batches, self._mesh, self._table = batches, mesh, None
        rows, width = len(batches.folds), batches.read_inputs(np.zeros(1, int)).shape[1]
        if on_accelerator() and rows * width <= _CARD_CELLS:
            padded = np.arange(fine_bucket(rows, steps=4)) % rows  # so that folds share one program
            self._table = mesh.replicate(batches.gather(padded, np.ones(len(padded))))

    def training(self, first: int) -> Batch:
        rows, share = self._batches.training(first, CHUNK)
        if self._table is None:
            return self._mesh.split(self._batches.gather, rows, share)
        chosen: Any = self._mesh.split(
            lambda rows, share: (rows, np.broadcast_to(share, rows.shape)), rows, share
        )
        return look_up_rows(self._table, chosen, self._mesh)

    def held_out(self) -> list[Batch]:
        source = self._batches.validation or self._batches
        blocks = source.held_out(held_out_block(source.size, on_accelerator()))
        return [self._mesh.split(source.gather, rows, share) for rows, share in blocks]


@eqx.filter_jit
def look_up_rows(table: Batch, chosen: tuple[Array, Array], mesh: RowMesh) -> Batch:
    """As `Batches.gather`, on the devices. Only this small program depends on the number of rows."""

    def own_rows(table: Batch, chosen: tuple[Array, Array]) -> Batch:
        rows, share = chosen
        batch = jax.tree.map(lambda values: values.at[rows].get(mode="promise_in_bounds"), table)
        return batch._replace(weight=batch.weight * share)

    return mesh.run(own_rows, table, chosen, axis=2, joined=False)
