"""Which rows make each batch. The compiled step never sees the number of rows, nor holds the data."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator

import jax
import numpy as np

from survflow.core import Observations
from survflow.flow.training._objectives import Batch
from survflow.runtime import row_slices

EVERY_FOLD = -2  # the fold of a row on which all members are scored


@dataclasses.dataclass
class Batches:
    """Member m trains on every row outside fold m, in an order fixed by the seed and the step alone."""

    read_inputs: Callable[[np.ndarray], np.ndarray]  # from row positions to the flow's inputs
    observed: Observations
    weights: np.ndarray
    folds: np.ndarray
    members: int
    size: int
    seed: int
    as_noisy_as: int | None = None  # a smaller batch size, whose noise the gradient should have
    # Some rows are split into parts, which share the row's weight and are each drawn by themselves.
    heaviest: float = np.inf  # a part has at most so many times the mean weight
    least_share: float = 0.0  # each cause's events are split until they make about this share of the draws
    heaviest_held_out: float = np.inf  # beyond so many times the mean weight, only its root counts
    validation: Batches | None = None  # the user's own held-out rows, on which every member is scored

    def __post_init__(self) -> None:
        self._mean_weight = self.weights.mean()
        self._epochs: dict[int, tuple[int, np.ndarray]] = {}
        self._counts = [int(np.sum(self.folds != member)) for member in range(self.members)]
        events = np.bincount(self.observed.cause + 1)[1:]
        wanted = self.least_share * len(self.weights) // np.maximum(events, 1)
        self._least_parts = np.r_[np.maximum(wanted, 1), 1]  # by cause, and last for censored rows
        rare = (self._least_parts > 1)[self.observed.cause]
        self._split = np.flatnonzero(rare | (self.weights > self.heaviest * self._mean_weight))
        extra = np.repeat(self._split, self._parts(self._split) - 1)
        self._extra = [extra[self.folds[extra] != member] for member in range(self.members)]

    @property
    def cases(self) -> float:
        """The total weight that a member trains on, on average."""
        return float(np.mean(self._counts) * self._mean_weight)

    @property
    def held_out_rows(self) -> list[np.ndarray]:
        return [np.flatnonzero(np.isin(self.folds, [member, EVERY_FOLD])) for member in range(self.members)]

    @property
    def held_out_cases(self) -> float:
        return float(self.weights[(self.folds != -1) & (self.folds < self.members)].sum())

    def training(self, first: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows of these steps, (steps, members, size), and each one's share of its batch."""
        rows = np.zeros((steps, self.members, self.size), np.int64)
        share = np.zeros(rows.shape)
        for member, count in enumerate(self._counts):
            used = min(count, self.size)
            share[:, member, :used] = 1 / used
            if count <= self.size:
                rows[:, member, :used] = np.flatnonzero(self.folds != member)
            else:
                rows[:, member] = self._stream(member, first * used, steps * used).reshape(steps, used)
                if len(self._split):
                    share[:, member] *= (1 + len(self._extra[member]) / count) / self._parts(rows[:, member])
        return rows, share * self._noise(first, rows.shape)

    def held_out(self, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Every member's held-out rows in blocks (members, size), with shares that make weights sum to 1."""
        held = self.held_out_rows
        total = sum(self._relative_weights(rows) @ self._tempering(rows) for rows in held)
        for part in row_slices(max(map(len, held)), size):
            rows, share = np.zeros((self.members, size), np.int64), np.zeros((self.members, size))
            for member, own in enumerate(held):
                block = own[part]
                rows[member, : len(block)], share[member, : len(block)] = (
                    block,
                    self._tempering(block) / total,
                )
            yield rows, share

    def gather(self, rows: np.ndarray, share: np.ndarray) -> Batch:
        x = self.read_inputs(rows.ravel()).reshape(*rows.shape, -1)
        observed = jax.tree.map(lambda values: values[rows], self.observed)
        return Batch(x, observed, self._relative_weights(rows) * share, rows.astype(np.uint32))

    def _noise(self, first: int, shape: tuple[int, ...]) -> np.ndarray | float:
        """Random factors of mean 1 for the rows. Without noise, a network overfits a small table at once."""
        used = min(self.size, *self._counts)
        if self.as_noisy_as is None or used <= self.as_noisy_as:
            return 1.0
        signs = np.random.default_rng([self.seed, self.members, first]).choice([-1.0, 1.0], shape)
        return 1 + np.sqrt(used / self.as_noisy_as - 1) * signs

    def _tempering(self, rows: np.ndarray) -> np.ndarray:
        """Less than 1 for heavy rows. A few of those would decide the held-out score by their luck."""
        return np.sqrt(np.minimum(self.heaviest_held_out / self._relative_weights(rows), 1.0))

    def _parts(self, rows: np.ndarray) -> np.ndarray:
        for_weight = np.ceil(self._relative_weights(rows) / self.heaviest)
        return np.maximum(for_weight, self._least_parts[self.observed.cause[rows]]).astype(int)

    def _relative_weights(self, rows: np.ndarray) -> np.ndarray:
        return self.weights[rows] / self._mean_weight

    def _stream(self, member: int, start: int, length: int) -> np.ndarray:
        """A stretch of the member's endless sequence of shuffled epochs."""
        pieces = []
        while length:
            epoch, offset = divmod(start, self._counts[member] + len(self._extra[member]))
            if self._epochs.get(member, (-1,))[0] != epoch:
                rows = np.r_[np.flatnonzero(self.folds != member), self._extra[member]].astype(np.uint32)
                self._epochs[member] = (
                    epoch,
                    np.random.default_rng([self.seed, member, epoch]).permutation(rows),
                )
            pieces.append(self._epochs[member][1][offset : offset + length])
            start, length = start + len(pieces[-1]), length - len(pieces[-1])
        return np.concatenate(pieces)
