"""The variance of an estimate made from the observed hazards, by the delta method.

An estimate at the t-th event time moves by the sum, over causes k and event times j up to t, of
`direct[k, j] - value[t] * through[j]` times the error in the hazard of cause k at time j. That one form
covers Kaplan-Meier, Aalen-Johansen and the areas under them, and gives all their times in one pass.
"""

from typing import NamedTuple

import numpy as np


class Sensitivity(NamedTuple):
    """How an estimate responds to errors in the hazards, in the form given above."""

    direct: np.ndarray  # (causes, times)
    through: np.ndarray  # (times,)
    value: np.ndarray  # (times,)

    @classmethod
    def of_sum(cls, direct: np.ndarray) -> "Sensitivity":
        """That of an estimate whose response to each hazard is the same at all later times."""
        return cls(direct, *np.zeros((2, direct.shape[1])))


def greenwood(of: Sensitivity, hazards: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """Greenwood's variance at each time: the events there are multinomial, and weights are counts."""

    def covariance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        means = np.sum(one * hazards, axis=0) * np.sum(other * hazards, axis=0)
        return np.cumsum((np.sum(one * other * hazards, axis=0) - means) / at_risk)

    variance = covariance(of.direct, of.direct) - 2 * of.value * covariance(of.direct, of.through)
    return np.maximum(variance + of.value**2 * covariance(of.through, of.through), 0.0)


def jackknife(
    of: Sensitivity, hazards: np.ndarray, at_risk: np.ndarray, rows: dict[str, np.ndarray]
) -> np.ndarray:
    """The sum of the subjects' squared influences: the infinitesimal jackknife.

    A subject's influence at any time is the product of three numbers of its own, which change only when one
    of its rows enters or leaves, and three that belong to the time. So the sums over subjects of the products
    of their numbers are step functions, built from those changes.
    """
    size, weight, cause = len(at_risk), rows["weight"], rows["cause"]
    # What a row at risk has been expected to contribute by each time, directly and through the survival.
    rates = np.array([np.sum(of.direct * hazards, axis=0), of.through * hazards.sum(axis=0)]) / at_risk
    expected = np.vstack([np.hstack([np.zeros((2, 1)), np.cumsum(rates, axis=1)]), np.ones(size + 1)])
    last = np.maximum(rows["left"] - 1, 0)
    own = np.array([of.direct[cause, last], of.through[last], 0 * last]) * (cause >= 0) / at_risk[last]
    changes = np.hstack([expected[:, rows["entered"]], own - expected[:, rows["left"]]]) * np.tile(weight, 2)
    place, subject = np.r_[rows["entered"], rows["left"]], np.tile(rows["subject"], 2)
    order = np.lexsort((place, subject))
    changes, place, subject = changes[:, order], place[order], subject[order]
    before = np.cumsum(changes, axis=1) - changes
    before -= before[:, np.searchsorted(subject, subject)]
    after = before + changes
    of_time = [np.ones(size), -of.value, of.value * expected[1, 1:] - expected[0, 1:]]
    variance = np.zeros(size)
    for i, j in np.ndindex(3, 3):
        steps = np.bincount(place, after[i] * after[j] - before[i] * before[j], size + 1)
        variance += np.cumsum(steps)[1:] * of_time[i] * of_time[j]
    return np.maximum(variance, 0.0)


def influences(
    of: Sensitivity, hazards: np.ndarray, at_risk: np.ndarray, rows: dict[str, np.ndarray], passed: int
) -> np.ndarray:
    """Each row's influence on the estimate, once `passed` event times have passed."""
    if passed == 0:
        return np.zeros(len(rows["weight"]))
    response = (of.direct - of.value[passed - 1] * of.through) * (np.arange(len(at_risk)) < passed) / at_risk
    expected = np.r_[0.0, np.cumsum(np.sum(response * hazards, axis=0))]
    own = response[rows["cause"], np.maximum(rows["left"] - 1, 0)] * (rows["cause"] >= 0)
    return rows["weight"] * (own - expected[rows["left"]] + expected[rows["entered"]])
