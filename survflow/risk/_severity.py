"""The loss given default, called "severity" here: fixed or random, as a table of quantiles."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from survflow._errors import InputError
from survflow.data import as_floats, check_number, refuse_rows
from survflow.risk._kernels import LOGIT_RANGE

_NODES = np.linspace(-LOGIT_RANGE, LOGIT_RANGE, 1025)
_MOST_BETAS = 1000


class HasQuantile(Protocol):
    def quantile(self, probs: np.ndarray, /) -> ArrayLike: ...


class HasPpf(Protocol):
    def ppf(self, probs: np.ndarray, /) -> ArrayLike: ...


# One share, one for each name, or a random law: a quantile function, or an object that has one.
LossGivenDefault: TypeAlias = ArrayLike | Callable[[np.ndarray], ArrayLike] | HasQuantile | HasPpf


@dataclasses.dataclass(frozen=True)
class Severity:
    """The multiple of its exposure that a name loses on default."""

    table: np.ndarray  # (laws, nodes); one node if it is not random
    law: np.ndarray  # for each name, its row of the table

    @classmethod
    def parse(cls, lgd: Any, names: int) -> Severity:
        quantile = _quantile_function(lgd)
        if quantile is None:
            values = as_floats(lgd, "lgd", names)
            remedy = "Give the share of the exposure that is lost, as in 0.45."
            refuse_rows((values < 0) | (values > 1), "lgd is outside [0, 1]", remedy, values)
            return cls(values[:, None], np.arange(names))
        table = np.atleast_2d(np.asarray(quantile(special.expit(_NODES)), float))
        if table.shape not in ((1, len(_NODES)), (names, len(_NODES))):
            raise InputError(
                f"The quantile function of lgd gave shape {table.shape} for {len(_NODES)} probabilities. "
                f"It must give one value for each, or a row of them for each of the {names} names."
            )
        if not np.all(np.isfinite(table) & (table >= 0)):
            raise InputError(
                "The quantile function of lgd gave a negative, missing or infinite value. "
                "Use a law of finite amounts of 0 or more, defined for every probability in (0, 1)."
            )
        return cls(table, np.arange(names) % len(table))

    def __getitem__(self, rows: slice | np.ndarray) -> Severity:
        used, law = np.unique(self.law[rows], return_inverse=True)
        return Severity(self.table[used], law)

    def higher(self, other: Severity) -> Severity:
        """For each name, whichever of the two laws has the higher mean."""
        law = np.where(other.mean > self.mean, len(self.table) + other.law, self.law)
        return Severity(np.vstack([self.table, other.table]), law)[:]

    @property
    def random(self) -> bool:
        return self.table.shape[1] > 1

    @functools.cached_property
    def mean(self) -> np.ndarray:
        return (self.table @ _node_weights() if self.random else self.table[:, 0])[self.law]

    def at(self, rows: np.ndarray, probs: np.ndarray) -> np.ndarray:
        """The quantile of each of `rows`, whose laws are random."""
        place = np.interp(special.logit(probs), _NODES, np.arange(len(_NODES)))
        cell = np.minimum(place.astype(int), len(_NODES) - 2)
        before, after = (self.table[self.law[rows], cell + k] for k in (0, 1))
        return before + (place - cell) * (after - before)

    def beta(self, sd: float) -> Severity:
        """Beta laws with these fixed values as their means."""
        if self.random:
            raise InputError(
                "lgd_sd makes a fixed lgd random, but this one is random already. Remove lgd_sd."
            )
        means, law = np.unique(self.mean, return_inverse=True)
        if len(means) > _MOST_BETAS:  # each law takes milliseconds and 8 kB
            means, law = np.unique(np.round(self.mean * _MOST_BETAS) / _MOST_BETAS, return_inverse=True)
        size = means * (1 - means) / check_number(sd, "lgd_sd") ** 2 - 1
        certain = (means == 0) | (means == 1)
        remedy = "Lower it below sqrt(lgd (1 - lgd))."
        refuse_rows(
            ((size <= 0) & ~certain)[law], "lgd_sd is too large for a beta law around lgd", remedy, means[law]
        )
        table = np.repeat(means[:, None], len(_NODES), axis=1)
        shapes = (means * size)[~certain, None], ((1 - means) * size)[~certain, None]
        table[~certain] = special.betaincinv(*shapes, special.expit(_NODES))
        return Severity(table, law)

    def changed(self, rows: np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> Severity:
        """Apply `change` to the values of the chosen names. A law within [0, 1] stays within it."""
        used, position = np.unique(self.law[rows], return_inverse=True)
        before, law = self.table[used], self.law.copy()
        after = np.clip(change(before), 0, np.where(before.max(axis=1, keepdims=True) <= 1, 1, np.inf))
        law[rows] = len(self.table) + position
        return Severity(np.vstack([self.table, after]), law)


def _quantile_function(lgd: Any) -> Callable[[np.ndarray], Any] | None:
    if hasattr(lgd, "__array__"):
        return None  # a pandas column has a quantile method too, but means one value a name
    found = (getattr(lgd, "quantile", None), getattr(lgd, "ppf", None), getattr(lgd, "icdf", None), lgd)
    return next(filter(callable, found), None)


@functools.cache
def _node_weights() -> np.ndarray:
    """The mean of the interpolated table is its product with these."""
    # Integrating a hat function against the logistic density is a second difference of the softplus.
    return np.diff(np.diff(np.logaddexp(0, _NODES)) / np.diff(_NODES), prepend=0.0, append=1.0)
