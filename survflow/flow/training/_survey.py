"""What a fit learns about its columns before training, from a sample of the rows."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np

from survflow.core import Observations
from survflow.flow._inputs import Inputs
from survflow.flow.training._folds import sample_rows
from survflow.flow.training._pilot import ROWS_A_LEVEL
from survflow.flow.training._priors import column_priors, least_relevance, level_variances
from survflow.flow.training._residuals import Residuals
from survflow.runtime import releasing, row_slices

_MOST_ROWS, _MOST_CELLS, _FEWEST_ROWS = 1 << 17, 1 << 24, 2048
_MOST_PLAIN_COLUMNS = 20  # up to here one fixed prior serves all, and learning one would only add noise
_TESTED_BINS, _MOST_BINNED = 16, 32
_COARSE_BINS, _FINE_BINS, _MOST_WAVY = 32, 256, 4
_EVIDENCE = 15.0  # a log Bayes factor
_LEAST_ROWS_FOR_VECTOR, _MOST_VECTORS = 5, 4096
_READ_BLOCK = 1 << 18


@dataclasses.dataclass(frozen=True)
class Learned:
    """Variances are those of log hazard ratios. With None, the fixed priors hold."""

    variance: np.ndarray | None = None  # (members, inputs, causes)
    relevance: np.ndarray | None = None  # (members, inputs)
    level_variance: np.ndarray | None = None  # (coded columns, causes)
    level_rows: tuple[np.ndarray, ...] = ()  # for each coded column, the rows with each code
    events_a_row: float = 0.0
    events: float = 0.0

    def scaled(self, scale: float) -> Learned:
        """For `scale` times the rows. A pilot has its rarest levels by choice, so they stay rare."""
        rows = tuple(np.where(n > ROWS_A_LEVEL, np.round(scale * n), n).astype(int) for n in self.level_rows)
        return dataclasses.replace(self, level_rows=rows, events=scale * self.events)

    @property
    def vector_counts(self) -> list[int]:
        """For each coded column, how many codes have a vector. The unknown level's counts too."""
        enough = (1 + int(np.sum(rows >= _LEAST_ROWS_FOR_VECTOR)) for rows in self.level_rows)
        return [min(count, _MOST_VECTORS) for count in enough]

    @property
    def unsure(self) -> float:
        """About how many effects the data move, but do not settle."""
        signals = [] if self.variance is None else [self.variance.mean(axis=(0, 2)) * self.events]
        if self.level_variance is not None:
            pairs = zip(self.level_rows, self.level_variance.mean(axis=1), strict=True)
            signals += [rows * self.events_a_row * variance for rows, variance in pairs]
        return float(sum(np.sum(signal / (1 + signal) ** 2) for signal in signals))


class Survey:
    """A sample of the rows, with its residuals."""

    def __init__(
        self, encoded: np.ndarray, observed: Observations, weights: np.ndarray, causes: int, seed: int
    ) -> None:
        most = int(np.clip(_MOST_CELLS // max(encoded.shape[1], 1), _FEWEST_ROWS, _MOST_ROWS))
        event = observed.cause >= 0
        self._rows, boost = sample_rows(event, most, seed)
        self._all, self._encoded, self._events = encoded, encoded[self._rows], float(weights @ event)
        sampled = jax.tree.map(lambda values: values[self._rows], observed)
        self._residuals = Residuals.of(sampled, weights[self._rows] * boost, causes)

    def priors(self, inputs: Inputs, source: np.ndarray, folds: np.ndarray, members: int) -> Learned:
        """`source` is each feature's column."""
        wide = len(np.unique(source[: len(inputs.gain)])) > _MOST_PLAIN_COLUMNS
        if not (wide or inputs.coded):
            return Learned()
        features = inputs(self._encoded)[:, : len(inputs.source)].astype(float)
        learned = Learned(*self._column_priors(inputs, features, folds, members)) if wide else Learned()
        learned = dataclasses.replace(learned, events=self._events)
        if not inputs.coded:
            return learned
        codes = self._encoded[:, -inputs.coded :].astype(int)
        return dataclasses.replace(
            learned,
            level_variance=level_variances(features, codes, self._residuals),
            level_rows=_count_codes(self._all[:, -inputs.coded :]),
            events_a_row=self._events / len(self._all),
        )

    def numbers(self, inputs: Inputs) -> dict[int, float]:
        """The features to cut into bins, each with its evidence of an effect: of too many, the strongest."""
        distinct = np.array([len(np.unique(column)) for column in self._encoded.T[: len(inputs.gain)]])
        numbers = np.flatnonzero(distinct > 3)  # an indicator has a third value where it is missing
        evidence = self._residuals.evidence(self._encoded[:, numbers], _TESTED_BINS)
        strongest = np.sort(np.argsort(-evidence, kind="stable")[:_MOST_BINNED])
        return {int(numbers[j]): float(evidence[j]) for j in strongest}

    def wavy(self, numbers: list[int], groups: np.ndarray) -> list[int]:
        """Those of the `numbers` that show detail finer than any bins, as map coordinates do."""
        apart = np.unique(groups[self._rows], return_index=True)[1]  # rows of one group would pass for detail
        fine = [j for j in numbers if len(np.unique(self._encoded[:, j])) > _FINE_BINS]
        detail = self._residuals.take(apart).evidence(self._encoded[:, fine][apart], _FINE_BINS, _COARSE_BINS)
        return [fine[j] for j in np.argsort(-detail)[:_MOST_WAVY] if detail[j] > _EVIDENCE]

    def _column_priors(
        self, inputs: Inputs, features: np.ndarray, folds: np.ndarray, members: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each member learns from its own rows: a column chosen with the held-out ones would flatter them."""
        least = least_relevance(self._events, len(inputs.gain))
        if least == 1:  # with so many events, the choice of columns cannot flatter anything
            found = [column_priors(features, None, self._residuals)] * members
        else:
            own_rows = (np.flatnonzero(folds[self._rows] != member) for member in range(members))
            found = [
                column_priors(features[own], inputs.source, self._residuals.take(own)) for own in own_rows
            ]
        variance, relevance = (np.stack(arrays) for arrays in zip(*found, strict=True))
        # An effect too small for the sample to show may still show in all the rows.
        unseen = max(1 / self._residuals.expected.sum() - 1 / self._events, 0.0)
        return variance + unseen, np.maximum(relevance, least)


def _count_codes(codes: np.ndarray) -> tuple[np.ndarray, ...]:
    totals = [np.zeros(1, int) for _ in range(codes.shape[1])]
    for rows in releasing(row_slices(len(codes), _READ_BLOCK)):
        for column, total in enumerate(totals):
            totals[column] = np.bincount(codes[rows, column].astype(int), minlength=len(total))
            totals[column][: len(total)] += total
    return tuple(totals)
