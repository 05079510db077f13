"""The steps of time in a simulation, and what a default in each would cost."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from survflow._errors import InputError, listing
from survflow.core import Distribution, cause_index
from survflow.data import as_floats, check_integer, check_number, refuse_rows

_SUBSTEPS = 4


@dataclasses.dataclass(frozen=True)
class Schedule:
    times: np.ndarray  # the end of each step; every horizon is one
    horizons: np.ndarray  # increasing
    balance: np.ndarray  # today's exposure
    points: np.ndarray  # (names or 1, steps * substeps): the ends of the substeps, held at the maturity
    values: np.ndarray  # the discounted exposure in the middle of each substep; one column if it is constant

    @classmethod
    def parse(
        cls,
        names: int,
        exposure: Any,
        horizon: Any,
        periods: int,
        maturity: Any = None,
        interest_rate: Any = None,
        discount_rate: float = 0.0,
    ) -> Schedule:
        horizons = np.unique(as_floats(np.atleast_1d(horizon), "horizon"))
        if len(horizons) == 0 or horizons[0] <= 0 or np.isinf(horizons[-1]):
            raise InputError(
                f"horizon must be one or more positive, finite times, not [{listing(horizons)}]."
            )
        even = np.linspace(0, horizons[-1], check_integer(periods, "periods") + 1)[1:]
        times = np.union1d(even[~np.isclose(even[:, None], horizons, atol=0).any(axis=1)], horizons)
        discount_rate = check_number(discount_rate, "discount_rate", -1)
        constant = not callable(exposure) and interest_rate is None and discount_rate == 0
        substeps = 1 if constant else _SUBSTEPS
        points = np.interp(
            np.arange(len(times) * substeps) + 1, np.arange(len(times) + 1) * substeps, [0, *times]
        )[None]
        middles = np.r_[0.0, points[0] - np.diff(points[0], prepend=0.0) / 2]
        owed = _exposures(exposure, middles, names)
        if maturity is not None:
            maturity = as_floats(maturity, "maturity", names)
            refuse_rows(maturity <= 0, "maturity is not positive", "Give the time left to run.", maturity)
            points = np.minimum(points, maturity[:, None])
            middles = np.c_[np.zeros(names), points - np.diff(points, prepend=0.0) / 2]
        if interest_rate is not None:
            if maturity is None or np.isinf(maturity).any() or callable(exposure):
                raise InputError(
                    "interest_rate amortises today's balance over the time left. "
                    "Give a finite maturity too, and exposure as numbers."
                )
            owed = owed * _share_owed(middles, maturity, as_floats(interest_rate, "interest_rate", names))
        values = owed if constant else (owed * (1 + discount_rate) ** -middles)[:, 1:]
        return cls(times, horizons, owed[:, 0], points, values)

    def step_of(self, horizon: float) -> int:
        return int(np.searchsorted(self.times, horizon))

    def profile(self, incidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From default probabilities at `points`: those at `times`, and each step's mean exposure lost."""
        incidence = np.maximum.accumulate(np.clip(incidence, 0, 1), axis=1)
        shape = (len(incidence), len(self.times), -1)
        probability = incidence.reshape(shape)[:, :, -1]
        if self.values.shape[1] == 1:
            return probability, np.broadcast_to(self.values, probability.shape)
        mass = np.diff(incidence, prepend=0.0).reshape(shape) + 1e-300
        return probability, np.sum(
            mass / mass.sum(axis=2, keepdims=True) * self.values.reshape(shape), axis=2
        )


def default_cause(d: Distribution, cause: Any) -> Any:
    """The label of the cause that loses money, or None if the model has only one kind of event."""
    if cause is None:
        if len(d.causes) <= 1:
            return None
        named = [label for label in d.causes if str(label).lower() == "default"]
        if not named:
            raise InputError(
                f"The model has the causes {listing(d.causes)}. Say which is default, with cause."
            )
        return named[0]
    return None if not d.causes and str(cause) == "1" else d.causes[cause_index(d, cause)]


def _exposures(exposure: Any, times: np.ndarray, names: int) -> np.ndarray:
    if callable(exposure):
        owed = np.asarray(exposure(times), float)
        if owed.shape not in ((len(times),), (names, len(times))):
            raise InputError(
                f"exposure(times) gave shape {owed.shape}. Give one row of {len(times)} values for each name."
            )
        owed = np.broadcast_to(owed, (names, len(times)))
    else:
        owed = as_floats(exposure, "exposure", names)[:, None]
    bad = ~np.all(np.isfinite(owed) & (owed >= 0), axis=1)
    refuse_rows(bad, "exposure is negative or not finite", "Give an amount of 0 or more.", owed.min(axis=1))
    return owed


def _share_owed(times: np.ndarray, maturity: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The balance of a loan with level payments, as a share of today's."""
    refuse_rows((rate < 0) | np.isinf(rate), "interest_rate is negative or infinite", "Correct it.", rate)
    force = np.maximum(np.log1p(rate), 1e-12 / maturity)[:, None]  # no interest is the limit: a straight line
    return np.expm1(-force * (maturity[:, None] - times)) / np.expm1(-force * maturity[:, None])
