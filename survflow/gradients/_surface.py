"""The local linear lasso on a numeric matrix, from which every estimated gradient comes."""

from typing import Any, NamedTuple

import numpy as np

from survflow._errors import InputError, warn
from survflow.core import Neighbours
from survflow.data import check_integer, check_number
from survflow.gradients._lasso import LassoRows, Lassos
from survflow.gradients._tuning import Trials
from survflow.runtime import bucket, row_slices
from survflow.storage import saveable

_CHUNK_CELLS = 1 << 21
_FEW_VALUES = 5
_POOR_RECALL = 0.7


class Tangents(NamedTuple):
    value: np.ndarray  # (rows,)
    gradient: np.ndarray  # (rows, columns)
    k: np.ndarray  # (rows,), as chosen for each row
    alpha: np.ndarray  # (rows,)


@saveable("gradients.Surface")
class Surface:
    """E[response | features], known through its tangent planes. Features are finite and roughly centred."""

    def __init__(
        self,
        features: np.ndarray,
        response: np.ndarray,
        weights: np.ndarray,
        k: Any = "cv",
        alpha: Any = "cv",
        norm: str = "max",
        search: str = "auto",
    ) -> None:
        rows, columns = features.shape
        if rows < 3 or columns == 0:
            raise InputError(
                f"X has {rows} sample(s) and {columns} feature(s); a gradient needs at least 3 rows and a "
                "column. Give more data."
            )
        k = None if _is_cv(k, "k") else check_integer(k, "k", 2)
        alpha = None if _is_cv(alpha, "alpha") else check_number(alpha, "alpha", ends="[)")
        if k is not None and k > rows:
            raise InputError(f'k is {k}, but X has only {rows} rows. Lower k, or use k="cv".')
        # Dividing all features by one unit, and the response by another, keeps them within float32's range
        # without changing the answer.
        self.level = float(np.average(response, weights=weights))
        self.x_unit, self.y_unit = _unit(features), _unit(response[weights > 0] - self.level)
        self.alpha_unit = self.x_unit * self.y_unit * weights.mean()
        self.features, self.weights = features / self.x_unit, weights / weights.mean()
        self.response = np.where(weights > 0, response - self.level, 0.0) / self.y_unit
        self.k, self.alpha = k, None if alpha is None else alpha / self.alpha_unit
        self.norm, self.search = norm, search
        self.trials = Trials(*self._prepare(), k, self.alpha) if None in (k, alpha) else None

    def tangents(self, at: np.ndarray) -> Tangents:
        at = at / self.x_unit
        sample, index = self._prepare()
        asked, alpha = self._settings(at)
        value, gradient, k, solved = _fit_planes(sample, index, at, at, asked, alpha)
        if self.trials and self.k is None and (coarse := _has_few_values(self.features)).any():
            # Near neighbours all have the same value in a column with few values, and so say nothing about
            # its slope. That slope comes from larger neighbourhoods, which are found without those columns.
            across = Neighbours(self.features[:, ~coarse], self.norm, self.search)
            wider = np.minimum(asked * (len(self.features) if coarse.all() else 4), self.trials.sizes[-1])
            gradient[:, coarse] = _fit_planes(sample, across, at[:, ~coarse], at, wider, alpha)[1][:, coarse]
        self._report(index, at, k, asked, solved)
        gradient *= self.y_unit / self.x_unit
        return Tangents(self.level + value * self.y_unit, gradient, k, alpha * self.alpha_unit)

    def _prepare(self) -> tuple[LassoRows, Neighbours]:
        """Built for each use, since a model file can hold neither a device array nor a search tree."""
        index = Neighbours(self.features, self.norm, self.search)
        return LassoRows(self.features, self.response, self.weights), index

    def _settings(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        k, alpha = np.full(len(at), self.k or 0), np.full(len(at), self.alpha or 0.0)
        if self.trials and len(at):
            for rows in row_slices(len(at), 2048):
                k[rows], alpha[rows] = self.trials.choose(self.features, at[rows], self.norm)
        return k, alpha

    def _report(
        self, index: Neighbours, at: np.ndarray, k: np.ndarray, asked: np.ndarray, solved: np.ndarray
    ) -> None:
        if self.k and (widened := np.count_nonzero(k > asked)):
            warn(
                f"At {widened} of {len(at)} points, all {self.k} neighbours are censored or have no weight, "
                "so more neighbours were taken there. A larger k avoids that."
            )
        if not solved.all():
            warn(
                f"At {np.count_nonzero(~solved)} of {len(at)} points the lasso was only solved roughly, "
                "because columns are nearly collinear there. Raise alpha, or turn on JAX's float64."
            )
        if index.search == "approximate" and len(at):
            recall = index.recall(at[:: -(-len(at) // 32)], int(np.median(k)))
            if recall < _POOR_RECALL:
                warn(
                    f"The approximate search finds only {recall:.0%} of the nearest neighbours in these "
                    'data, so the gradients are less local than k suggests. search="auto" is exact.'
                )


def _fit_planes(
    sample: LassoRows, index: Neighbours, keys: np.ndarray, at: np.ndarray, k: np.ndarray, alpha: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Values, gradients, the k used and whether each lasso was solved. `keys` are `at` as `index` sees it."""
    value, gradient, solved = np.empty(len(at)), np.zeros(at.shape), np.ones(len(at), bool)
    k, size = k.copy(), 0
    while np.any(k > size):
        size = int(k[k > size].min())
        group = np.flatnonzero(k == size)
        for chunk in row_slices(len(group), bucket(_CHUNK_CELLS // (size + min(at.shape[1], 128) ** 2))):
            rows = group[chunk]
            members = index.query(keys[rows], size)[1]
            # A neighbourhood with no weight is doubled, and a later pass of the loop fits it again.
            k[rows[~sample.weights[members].any(axis=1)]] = min(2 * size, len(sample.features))
            planes = Lassos(sample, members).solve(alpha[rows])
            value[rows], solved[rows] = planes.height(at, rows[:, None])[:, 0], planes.solved
            gradient[rows[:, None], planes.columns] = planes.slopes
    return value, gradient, k, solved


def _has_few_values(features: np.ndarray) -> np.ndarray:
    few = np.count_nonzero(np.diff(np.sort(features[:32], axis=0), axis=0), axis=0) < _FEW_VALUES
    few[few] = [1 < len(np.unique(features[:, column])) <= _FEW_VALUES for column in np.flatnonzero(few)]
    return few


def _is_cv(value: object, name: str) -> bool:
    if isinstance(value, str) and value != "cv":
        raise InputError(f'{name} must be "cv" or a number, not {value!r}.')
    return isinstance(value, str)


def _unit(values: np.ndarray) -> float:
    """The power of two nearest the largest value, so that dividing by it is exact."""
    return float(2.0 ** np.frexp(max(values.max(), -values.min()))[1])
