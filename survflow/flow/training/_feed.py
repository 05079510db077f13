"""Getting batches onto the devices. A table that fits on a card stays there, and any other streams."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from survflow.flow._inputs import Inputs
from survflow.flow.training._batches import Batches
from survflow.flow.training._mesh import RowMesh
from survflow.flow.training._objectives import Batch
from survflow.runtime import for_each, on_accelerator, row_slices

CHUNK = 25  # steps in one compiled call, and between checks
CARD_BATCH = 8192  # times 5 members and 8 basis functions, more than the 221,184 threads of an A100
_CARD_CELLS = 1 << 28  # a GiB of inputs: the most for a resident table
_HOST_CELLS = 1 << 25
_HELD_OUT_BLOCK = 512
_CARD_CHECK_BATCHES = 8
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


class DeviceBatches:
    def __init__(self, batches: Batches, mesh: RowMesh) -> None:
        self._batches, self._mesh, self._table = batches, mesh, None
        rows, width = len(batches.folds), batches.read_inputs(np.zeros(1, int)).shape[1]
        if on_accelerator() and rows * width <= _CARD_CELLS:
            self._table = mesh.replicate(batches.gather(np.arange(rows), np.ones(rows)))

    def training(self, first: int) -> Batch:
        """The batches of the chunk that starts at step `first`."""
        rows, share = self._batches.training(first, CHUNK)
        if self._table is None:
            return self._mesh.split(self._batches.gather, rows, share)
        chosen: Any = self._mesh.split(
            lambda rows, share: (rows, np.broadcast_to(share, rows.shape)), rows, share
        )
        return look_up_rows(self._table, chosen, self._mesh)

    def held_out(self) -> list[Batch]:
        size = self._batches.size * _CARD_CHECK_BATCHES if on_accelerator() else _HELD_OUT_BLOCK
        blocks = self._batches.held_out(min(max(size, _HELD_OUT_BLOCK), CARD_BATCH))
        return [self._mesh.split(self._batches.gather, rows, share) for rows, share in blocks]


@eqx.filter_jit
def look_up_rows(table: Batch, chosen: tuple[Array, Array], mesh: RowMesh) -> Batch:
    """As `Batches.gather`, on the devices. Only this small program depends on the number of rows."""

    def own_rows(table: Batch, chosen: tuple[Array, Array]) -> Batch:
        rows, share = chosen
        batch = jax.tree.map(lambda values: values.at[rows].get(mode="promise_in_bounds"), table)
        return batch._replace(weight=batch.weight * share)

    return mesh.run(own_rows, table, chosen, axis=2, joined=False)
