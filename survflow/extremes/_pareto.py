"""The generalized Pareto law as a `Distribution`, alone or as the tail of another."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.special import exprel

from survflow._errors import InputError
from survflow.core import Distribution, Joined

_FLAT = 1e-100  # stands for a shape of 0: log1p and expm1 make the exponential limit exact


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GeneralizedPareto(Distribution):
    """P(T > threshold + z) = (1 + shape z / scale)^(-1 / shape), with one value a row in each field."""

    threshold: np.ndarray
    scale: np.ndarray
    shape: np.ndarray
    last_seen: float

    def __len__(self) -> int:
        return len(self.scale)

    @property
    def follow_up(self) -> np.ndarray:
        return np.full(len(self), self.last_seen)

    def _take(self, rows: np.ndarray) -> GeneralizedPareto:
        return GeneralizedPareto(self.threshold[rows], self.scale[rows], self.shape[rows], self.last_seen)

    def _columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return (
            self.threshold[:, None],
            self.scale[:, None],
            np.where(self.shape == 0, _FLAT, self.shape)[:, None],
        )

    def _cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        threshold, scale, shape = self._columns()
        with np.errstate(divide="ignore", over="ignore"):
            return np.log1p(np.maximum(np.maximum(times - threshold, 0) / scale * shape, -1)) / shape

    def _log_hazard(self, times: np.ndarray) -> np.ndarray:
        threshold, scale, shape = self._columns()
        with np.errstate(divide="ignore", over="ignore"):
            inside = -np.log(np.maximum(scale + shape * (times - threshold), 0))
        return np.where(times >= threshold, inside, -np.inf)

    def _time_at(self, hazards: np.ndarray) -> np.ndarray:
        threshold, scale, shape = self._columns()
        with np.errstate(over="ignore"):
            return threshold + scale * (np.expm1(shape * hazards) / shape)

    def _area(self, horizon: np.ndarray) -> np.ndarray:
        threshold, scale, shape = self._columns()
        spent = self._cumulative_hazard(horizon)
        finite = np.where(np.isinf(spent), 0.0, spent)
        whole = np.where(shape < 1, 1 / np.where(shape < 1, 1 - shape, 1), np.inf)
        beyond = np.where(np.isinf(spent), whole, finite * exprel((shape - 1) * finite))
        return np.minimum(horizon, threshold) + scale * beyond


def join(body: Distribution, tail: GeneralizedPareto) -> Distribution:
    """`body` up to each row's threshold, and the hazard of `tail` from there on."""
    if body.causes[1:]:
        raise InputError("A Pareto tail cannot be joined to competing risks (cause). Fit one kind of event.")
    if np.any(tail.threshold < 0):
        raise InputError(
            "A Distribution holds nothing below 0, but this tail starts at a negative threshold. Use the "
            "fit's own quantile method, or add a constant to the values."
        )
    starts = np.column_stack([np.zeros(len(tail)), tail.threshold])
    return body.map_causes(lambda part, _: Joined((part, tail), starts))
