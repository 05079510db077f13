"""Training batches from all the rows of a table of which the fit holds only a pilot.

Each process goes through its share in shuffled runs of rows, a *window* of them at a time. A window is
encoded once, and the members draw their batches from it as they would from a whole table.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from survflow._errors import quietly
from survflow.core import Observations
from survflow.data import Encoder, Outcome
from survflow.flow._inputs import Inputs
from survflow.flow._time_scale import TimeScale
from survflow.flow.training._batches import Batches
from survflow.flow.training._feed import CHUNK, DeviceBatches, reader
from survflow.flow.training._mesh import RowMesh
from survflow.flow.training._objectives import Batch
from survflow.flow.training._pilot import PilotSample, Rows, subject_keys
from survflow.runtime import float_type, this_process

_RUN_ROWS = 256  # 2 kB of a column, so that a table on disk is not read a number at a time
_WINDOW_ROWS, _WINDOW_CELLS = 1 << 17, 1 << 24
_NOT_NEEDED = {"upper": np.inf, "entry": 0.0, "cutoff": np.inf}  # for a row that has no such field


@dataclasses.dataclass(frozen=True)
class Stream:
    """The table, and how the fit has learnt to read its rows."""

    pilot: PilotSample
    encoder: Encoder
    causes: tuple[str | int, ...]
    observe: Callable[[Outcome], Observations]


class StreamedBatches:
    """As `DeviceBatches`. `batches` and `encoded` are the pilot's, whose held-out rows stay held out."""

    def __init__(
        self,
        stream: Stream,
        inputs: Inputs,
        time_scale: TimeScale,
        encoded: np.ndarray,
        batches: Batches,
        mesh: RowMesh,
    ) -> None:
        self._stream, self._inputs, self._time_scale = stream, inputs, time_scale
        self._batches, self._mesh = batches, mesh
        own, sample = stream.pilot.own, stream.pilot.sample
        # Where each subject has one row of the pilot, copies may have been merged, and covariates must do.
        self._by_subject = "subject" in (sample.y.dtype.names or ()) and len(encoded) == len(sample)
        folds = pd.Series(batches.folds).groupby(self._keys(sample, encoded)).agg(["min", "max"])
        self._fold_of = folds["min"][(folds["min"] == folds["max"]) & (folds["min"] >= 0)]
        self._size = -(-batches.size // mesh.size) * mesh.own_size
        rows = min(_WINDOW_ROWS, _WINDOW_CELLS // inputs.width)
        self._window_steps = CHUNK * max(rows // (CHUNK * self._size), 1)
        self._runs = np.arange(0, len(own), _RUN_ROWS)
        if own.weights is not None:
            self._runs = self._runs[np.add.reduceat(own.weights, self._runs) > 0]
        self._part = (len(own) if own.weights is None else own.weights.sum()) / stream.pilot.total_weight
        self._window: tuple[int, Batches] | None = None

    def training(self, first: int) -> Batch:
        index, step = divmod(first, self._window_steps)
        if self._window is None or self._window[0] != index:
            self._window = None  # before the next is read
            self._window = index, self._read_window(index)
        rows, share = self._window[1].training(step, CHUNK)
        return self._mesh.split_own(self._window[1].gather, rows, share * self._part)

    def held_out(self) -> list[Batch]:
        return DeviceBatches(self._batches, self._mesh).held_out()

    def _read_window(self, index: int) -> Batches:
        stream, usual = self._stream, self._batches.as_noisy_as
        rows = stream.pilot.own[self._positions(index)]
        rows = dataclasses.replace(rows, y=rows.y.astype(stream.pilot.sample.y.dtype))
        with quietly():  # of levels too rare for the pilot to have
            encoded = stream.encoder.transform(rows.X, float_type())
        observed = stream.observe(Outcome.parse(rows.y).with_causes(stream.causes))
        absent = {
            name: np.full(len(rows), value)
            for name, value in _NOT_NEEDED.items()
            if getattr(observed, name) is None and getattr(self._batches.observed, name) is not None
        }
        folds = self._fold_of.reindex(self._keys(rows, encoded), fill_value=-1).to_numpy()
        return dataclasses.replace(
            self._batches,
            read_inputs=reader(self._inputs, encoded),
            observed=self._time_scale.rescale(observed._replace(**absent)),
            weights=np.ones(len(rows)) if rows.weights is None else rows.weights,
            folds=folds if np.ptp(folds) else np.full(len(rows), -1),  # no member may be left without rows
            size=self._size,
            seed=int(self._generator(1, index).integers(2**31)),
            as_noisy_as=usual and max(round(usual * self._size / self._batches.size), 1),
        )

    def _positions(self, index: int) -> np.ndarray:
        """The rows of a window: a stretch of an endless sequence of shuffled epochs of runs."""
        own, count = self._stream.pilot.own, -(-self._window_steps * self._size // _RUN_ROWS)
        epochs, places = np.divmod(np.arange(index * count, (index + 1) * count), len(self._runs))
        starts = [
            self._generator(0, epoch).permutation(self._runs)[places[epochs == epoch]]
            for epoch in np.unique(epochs)
        ]
        rows = (np.sort(np.concatenate(starts))[:, None] + np.arange(_RUN_ROWS)).ravel()
        rows = rows[rows < len(own)]
        return rows if own.weights is None else rows[own.weights[rows] > 0]

    def _generator(self, use: int, index: int) -> np.random.Generator:
        return np.random.default_rng([self._batches.seed, this_process().number, use, index])

    def _keys(self, rows: Rows, encoded: np.ndarray) -> np.ndarray:
        """Equal for the rows of one subject, or else for rows with the same covariates."""
        if self._by_subject:
            return subject_keys(rows.y)
        return pd.util.hash_pandas_object(pd.DataFrame(encoded).assign(constant=0), index=False).to_numpy()
