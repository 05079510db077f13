"""Tests that groups share one curve: the log-rank family, and Gray's for the incidence of a cause."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from survflow._errors import InputError
from survflow.censoring._groups import Groups, Tally
from survflow.data import Cause, by_label, check_choice, check_number

WEIGHTINGS = ("log-rank", "gehan", "tarone-ware", "peto")


class Noise(NamedTuple):
    """One group's events of one kind, and how they move observed less expected."""

    response: np.ndarray  # (times, groups), to one more event
    hazard: np.ndarray  # (times,), if the groups do not differ


class Part(NamedTuple):
    """One stratum's share of a test."""

    observed: np.ndarray
    expected: np.ndarray
    covariance: np.ndarray  # if the rows are independent
    noise: Callable[[int], list[Noise]]  # of a group's cases, and then of any other events that matter


@dataclasses.dataclass(frozen=True)
class GroupTest:
    """A chi-square test that the groups do not differ.

    Attributes:
        name: Which test it is.
        statistic, df, p_value: The chi-square statistic, its degrees of freedom, and its p-value.
        table: For each group, its `observed` and `expected` events, weighted over time as the test does.
    """

    name: str
    statistic: float
    df: int
    p_value: float
    table: pd.DataFrame = dataclasses.field(repr=False)

    def __str__(self) -> str:
        return f"{self.name}: chi-square {self.statistic:.4g} on {self.df} df, p = {self.p_value:.3g}."


@by_label("y", "group", "strata", "sample_weight")
def logrank_test(
    y: np.ndarray,
    group: ArrayLike,
    *,
    strata: ArrayLike | pd.DataFrame | None = None,
    weighting: str | tuple[float, float] = "log-rank",
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
    robust: bool | str = "auto",
) -> GroupTest:
    """Test that the groups have the same hazard.

    Args:
        y: (rows,) From `survflow.outcome`, with or without entry times.
        group: (rows,) Each row's label.
        strata: (rows,) or a DataFrame of labels. Groups are compared within each stratum only.
        weighting: How much each event time counts. "log-rank": all alike. "gehan": by the number at risk.
            "tarone-ware": by its root. A pair (p, q): by S**p * (1 - S)**q, with S the pooled Kaplan-Meier
            curve just before it, as Fleming and Harrington do. "peto" is (1, 0), R's `rho=1`.
        cause: Compare the hazard of this cause, with the others as censoring. For its incidence, see
            `gray_test`.
        sample_weight: (rows,) Sampling weights if the test is robust, and otherwise counts of rows.
        robust: Whether the variance rests on each subject's influence. "auto" is True for weights that are
            not whole, and for subjects that cluster or recur.

    Returns:
        The `statistic`, `df` and `p_value`, and a `table` of each group's observed and expected events.

    Example:
        >>> sf.censoring.logrank_test(y, X["sector"], strata=X["credit_score"] > 680).p_value
    """
    return logrank(Groups.of(y, group, cause, sample_weight, "logrank_test", strata, robust), weighting)


@by_label("y", "group", "strata", "sample_weight")
def gray_test(
    y: np.ndarray,
    group: ArrayLike,
    cause: str | int,
    *,
    strata: ArrayLike | pd.DataFrame | None = None,
    rho: float = 0.0,
    sample_weight: ArrayLike | None = None,
    robust: bool | str = "auto",
) -> GroupTest:
    """Gray's (1988) test that the groups have the same incidence of `cause`, as in R's `cmprsk`.

    Args:
        y: (rows,) From `survflow.outcome`, with competing causes.
        group: (rows,) Each row's label.
        cause: The label of the cause to compare.
        strata: (rows,) or a DataFrame of labels. Groups are compared within each stratum only.
        rho: Each event time counts by (1 - the pooled incidence) ** `rho`.
        sample_weight, robust: As in `logrank_test`.

    Returns:
        The `statistic`, `df` and `p_value`, and a `table` of each group's observed and expected events.
    """
    groups = Groups.of(y, group, cause, sample_weight, "gray_test", strata, robust)
    return gray(groups, check_number(rho, "rho", -np.inf))


@by_label("y", "group", "strata", "sample_weight")
def pairwise_logrank_tests(
    y: np.ndarray,
    group: ArrayLike,
    *,
    strata: ArrayLike | pd.DataFrame | None = None,
    weighting: str | tuple[float, float] = "log-rank",
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
    robust: bool | str = "auto",
) -> pd.DataFrame:
    """The log-rank test of each pair of groups, on the rows of those two.

    Args:
        y, group, strata, weighting, cause, sample_weight, robust: As in `logrank_test`.

    Returns:
        A row for each pair: `group`, `other`, `statistic`, `p_value`, and `p_holm`, which Holm's method
        adjusts for the number of pairs. They are NaN for a pair that no event sets against each other.

    Example:
        >>> sf.censoring.pairwise_logrank_tests(y, X["sector"])
    """
    groups = Groups.of(y, group, cause, sample_weight, "pairwise_logrank_tests", strata, robust)
    logrank(groups, weighting)  # refuses what no pair could test
    return each_pair(groups, lambda pair: logrank(pair, weighting))


def each_pair(groups: Groups, test: Callable[[Groups], GroupTest]) -> pd.DataFrame:
    rows = []
    for one, other in itertools.combinations(range(len(groups.labels)), 2):
        try:
            found = test(groups.pair(one, other))
            rows.append((groups.labels[one], groups.labels[other], found.statistic, found.p_value))
        except InputError:  # these two have no event, or are never at risk together
            rows.append((groups.labels[one], groups.labels[other], np.nan, np.nan))
    table = pd.DataFrame(rows, columns=["group", "other", "statistic", "p_value"])
    rising = table["p_value"].dropna().sort_values()
    return table.assign(p_holm=(rising * np.arange(len(rising), 0, -1)).cummax().clip(upper=1.0))


def logrank(groups: Groups, weighting: Any) -> GroupTest:
    if isinstance(weighting, tuple | list) and len(weighting) == 2:
        powers = [check_number(power, "Each power of the weighting", ends="[)") for power in weighting]
        name = "Fleming-Harrington ({:g}, {:g})".format(*powers)
    else:
        check_choice(weighting, "weighting", WEIGHTINGS)
        powers, name = [weighting == "peto", 0], weighting.title().replace("Rank", "rank")
    risk_power = {"Gehan": 1.0, "Tarone-Ware": 0.5}.get(name, 0.0)

    def part(tally: Tally) -> Part:
        cases, at_risk = tally.cases, tally.at_risk
        events, total = cases.sum(axis=1), at_risk.sum(axis=1)
        before, shares = _before(np.cumprod(1 - events / total), 1.0), at_risk / total[:, None]
        weight = total**risk_power * before ** powers[0] * (1 - before) ** powers[1]
        spread = weight**2 * events * _without_replacement(events, total)
        covariance = -(shares.T * spread) @ shares
        np.fill_diagonal(covariance, spread @ (shares * (1 - shares)))

        def noise(k: int) -> list[Noise]:
            return [Noise(weight[:, None] * (np.eye(cases.shape[1])[k] - shares), events / total)]

        return Part(weight @ cases, (weight * events) @ shares, covariance, noise)

    return _test(f"{name} test", groups, part)


def gray(groups: Groups, rho: float) -> GroupTest:
    return _test("Gray's test", groups, lambda tally: _gray_part(*tally[:3], rho))


def _gray_part(cases: np.ndarray, others: np.ndarray, at_risk: np.ndarray, rho: float) -> Part:
    """The score and its covariance, with corrections for ties."""
    survival = np.cumprod(1 - _ratio(cases + others, at_risk), axis=0)
    before = _before(survival, 1.0)
    # The size that each group would have to start with, for this many to be at risk but for censoring.
    size = _ratio(at_risk, before)
    free = size * (1 - _before(np.cumsum(_ratio(cases, size), axis=0), 0.0))
    events, total = cases.sum(axis=1), size.sum(axis=1)
    rise = _ratio(events, total)
    pooled = np.cumsum(rise)
    unaffected = np.maximum(1 - pooled + rise, 1e-12)
    weight, covariance = unaffected**rho, np.zeros((cases.shape[1],) * 2)

    def responses(k: int) -> tuple[np.ndarray, np.ndarray]:
        """To the group's cases and to its other events, for an event in each unit of its size."""
        direct = (weight * size[:, k])[:, None] * (np.eye(cases.shape[1])[k] - _ratio(size, total[:, None]))
        accrued = np.cumsum(direct * (rise / unaffected)[:, None], axis=0)
        later, odds = accrued[-1:] - accrued, _ratio(1 - pooled, survival[:, k])[:, None]
        return direct + (1 - odds) * later, -odds * later

    def noise(k: int) -> list[Noise]:
        hazards = _ratio(rise, before[:, k]), _ratio(others[:, k], at_risk[:, k])
        return [
            Noise(_ratio(own, size[:, [k]]), hazard)
            for own, hazard in zip(responses(k), hazards, strict=True)
        ]

    for k in range(cases.shape[1]):
        of_cases = _ratio(rise, size[:, k]) * _without_replacement(events, total * before[:, k])
        of_others = _ratio(others[:, k], size[:, k] ** 2) * _without_replacement(others[:, k], at_risk[:, k])
        for response, variance in zip(responses(k), (of_cases, of_others), strict=True):
            covariance += (response.T * variance) @ response
    return Part(weight @ cases, (weight * _ratio(events, free.sum(axis=1))) @ free, covariance, noise)


def _add_influences(by_subject: np.ndarray, groups: Groups, tally: Tally, part: Part) -> None:
    """Add each row's score residual, as in Lin and Wei's (1989) robust score test."""
    for k, (rows, sets) in tally.members.items():
        kinds = groups.cases[rows], sets.event & ~groups.cases[rows]
        for (response, hazard), happened in zip(part.noise(k), kinds, strict=False):
            expected = np.pad(np.cumsum(response * hazard[:, None], axis=0), ((1, 0), (0, 0)))
            residuals = expected[sets.entered] - expected[sets.left]
            residuals[happened] += response[sets.left[happened] - 1]
            np.add.at(by_subject, groups.outcome.subject[rows], groups.weights[rows, None] * residuals)


def _test(name: str, groups: Groups, part_of: Callable[[Tally], Part]) -> GroupTest:
    if len(groups.labels) < 2:
        raise InputError(f"There is only the group {groups.labels[0]!r}. A test needs two or more.")
    groups.outcome.require_events(groups.weights * groups.cases)
    count = len(groups.labels)
    observed, expected, covariance = np.zeros(count), np.zeros(count), np.zeros((count, count))
    by_subject = np.zeros((groups.outcome.subject.max() + 1 if groups.robust else 0, count))
    for tally in groups.tallies():
        part = part_of(tally)
        observed, expected = observed + part.observed, expected + part.expected
        covariance += part.covariance
        if groups.robust:
            _add_influences(by_subject, groups, tally, part)
    if groups.robust:
        name, covariance = f"{name} (robust)", by_subject.T @ by_subject
    sizes, directions = np.linalg.eigh(covariance)
    if not np.any(varies := sizes > 1e-10 * np.abs(sizes).max()):
        raise InputError(
            "No event sets one group against another: no two are at risk together in a stratum. Check that "
            "the strata and the entry times do not separate the groups."
        )
    statistic = float(np.sum(((observed - expected) @ directions[:, varies]) ** 2 / sizes[varies]))
    table = pd.DataFrame({"observed": observed, "expected": expected}, pd.Index(groups.labels, name="group"))
    return GroupTest(name, statistic, int(varies.sum()), float(chdtrc(varies.sum(), statistic)), table)


def _without_replacement(events: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """How much less tied events vary than independent ones would."""
    return np.where(events > 1, 1 - _ratio(events - 1, at_risk - 1), 1.0)


def _before(curve: np.ndarray, start: float) -> np.ndarray:
    return np.concatenate([np.full_like(curve[:1], start), curve[:-1]])


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Zero where there is nothing to divide by."""
    return above / np.where(below > 0, below, np.inf)
