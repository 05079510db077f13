"""Groups side by side, with no model: their medians and restricted means, the differences, and a test."""

import dataclasses
import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, listing, unchecked
from survflow.censoring._group_tests import GroupTest, each_pair, gray, logrank
from survflow.censoring._groups import Groups
from survflow.censoring._marginal import AalenJohansen, Interval
from survflow.data import Cause, as_floats, by_label, check_number, level_text, refuse_rows


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare_groups` finds.

    Attributes:
        table: For each group, its `subjects` and `events`, then `median` and `restricted_mean`, or for a
            cause `incidence` and `time_lost`. Each has bounds, such as `median_lower` and `median_upper`.
        differences: Each other group less the reference: `group`, `quantity`, `difference`, `lower` and
            `upper`. A median that either group never reaches has no row.
        test: The log-rank test, or for a cause Gray's.
        reference: The group that was subtracted.
        horizon: The end of the restricted means.
        pairs: If asked for, the test of each pair of groups, as from `pairwise_logrank_tests`.
    """

    table: pd.DataFrame
    differences: pd.DataFrame
    test: GroupTest
    reference: str | float
    horizon: float
    pairs: pd.DataFrame | None = None

    def __repr__(self) -> str:
        show = "{:.4g}".format
        differences = self.differences.to_string(float_format=show, index=False)
        heading = f"Up to time {self.horizon:g}, less group {self.reference}:"
        pairs = "" if self.pairs is None else f"\n{self.pairs.to_string(float_format=show, index=False)}"
        return f"{self.table.to_string(float_format=show)}\n\n{heading}\n{differences}\n\n{self.test}{pairs}"


@by_label("y", "group", "strata", "sample_weight")
def compare_groups(
    y: np.ndarray,
    group: ArrayLike,
    *,
    horizon: float | None = None,
    reference: str | float | None = None,
    cause: Cause = None,
    strata: ArrayLike | pd.DataFrame | None = None,
    weighting: str | tuple[float, float] = "log-rank",
    level: float = 0.95,
    scale: str = "log-log",
    sample_weight: ArrayLike | None = None,
    robust: bool | str = "auto",
    pairwise: bool = False,
) -> Comparison:
    """Each group's median and restricted mean, their differences from a reference group, and a test.

    Args:
        y, group, strata, weighting, sample_weight, robust: As in `logrank_test`. Strata bear on the test
            alone.
        horizon: The end of the restricted means. By default, the last time that every group is followed to.
        reference: The group that is subtracted from the others. By default the first.
        cause: Compare this cause instead: its incidence by the horizon, the mean time lost to it, and Gray's
            test.
        level, scale: Of the intervals, as in `KaplanMeier.survival_band`.
        pairwise: Whether to test each pair of groups too.

    Returns:
        A `table` with a row for each group, the `differences`, and the `test`.

    Example:
        >>> print(sf.censoring.compare_groups(y, X["sector"], horizon=36))
    """
    groups = Groups.of(y, group, cause, sample_weight, "compare_groups", strata, robust)
    if cause is not None and weighting not in ("log-rank", "peto"):
        raise InputError(f'Gray\'s test takes the weighting "log-rank" or "peto", not {weighting!r}.')

    def test_of(some: Groups) -> GroupTest:
        return logrank(some, weighting) if cause is None else gray(some, float(weighting == "peto"))

    test = test_of(groups)
    names = [level_text(label) for label in groups.labels]
    if reference is not None and level_text(reference) not in names:
        raise InputError(f"reference must be one of the groups {listing(names)}, not {reference!r}.")
    base, curves = 0 if reference is None else names.index(level_text(reference)), groups.curves()
    if horizon is None:
        horizon = min(curve.follow_up_ for curve in curves) or max(curve.follow_up_ for curve in curves)
    end = check_number(horizon, "horizon")
    found = [_estimates(curve, cause is not None, end, level, scale) for curve in curves]
    rows, differences = [], []
    for k, estimates in enumerate(found):
        own = groups.group == k
        first = np.unique(groups.outcome.subject[own], return_index=True)[1]
        counts = {
            "subjects": groups.weights[own][first].sum(),
            "events": groups.weights[own] @ groups.cases[own],
        }
        row = {name: int(value) if value.is_integer() else value for name, value in counts.items()}
        for name, (estimate, lower, upper) in estimates.items():
            row |= {name: estimate, f"{name}_lower": lower, f"{name}_upper": upper}
            if k != base and math.isfinite(estimate + found[base][name].estimate):
                both = [(j, curves[j], found[j][name].estimate) for j in (k, base)]
                gap = _difference(estimates[name], found[base][name], _correlation(groups, both, name, end))
                differences.append((groups.labels[k], name, *gap))
        rows.append(row)
    return Comparison(
        table=pd.DataFrame(rows, pd.Index(groups.labels, name="group")),
        differences=pd.DataFrame(differences, columns=["group", "quantity", "difference", "lower", "upper"]),
        test=test,
        reference=groups.labels[base],
        horizon=end,
        pairs=each_pair(groups, test_of) if pairwise else None,
    )


@by_label("y", "group", "sample_weight")
def risk_table(
    y: np.ndarray,
    times: ArrayLike,
    group: ArrayLike | None = None,
    *,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """The numbers at risk, with the events and the censorings so far.

    Args:
        y, sample_weight: As in `logrank_test`.
        times: (times,) When to count.
        group: (rows,) Each row's label. Without it there is one group, "All".
        cause: Count this cause as `events`, and the rest as `other_events`.

    Returns:
        By group and time: the rows `at_risk` at that time, and the `events` and `censored` up to and
        including it.

    Example:
        >>> sf.censoring.risk_table(y, [0, 12, 24], X["sector"])
    """
    grid = as_floats(np.atleast_1d(times), "times")
    if len(grid) == 0:
        raise InputError("times is empty. Give at least one.")
    refuse_rows(grid < 0, "times is negative", "Times count from 0.", grid)
    return Groups.of(y, group, cause, sample_weight, "risk_table", robust=False).risk_table(grid)


def _estimates(
    curve: AalenJohansen, of_cause: bool, horizon: float, level: float, scale: str
) -> dict[str, Interval]:
    if not of_cause:
        median = curve.quantile_interval(level=level, scale=scale)
        return {"median": median, "restricted_mean": curve.restricted_mean(horizon, level=level)}
    if 1 not in curve.causes_:
        return dict.fromkeys(["incidence", "time_lost"], Interval(0.0, 0.0, 0.0))
    bounds = unchecked(curve.incidence_band, [horizon], 1, level=level, scale=scale)
    incidence = curve.predict_distribution().incidence([horizon], 1, warn=False)
    return {
        "incidence": Interval(incidence.item(), bounds[0].item(), bounds[1].item()),
        "time_lost": curve.restricted_mean(horizon, cause=1, level=level),
    }


def _correlation(
    groups: Groups, both: list[tuple[int, AalenJohansen, float]], quantity: str, horizon: float
) -> float:
    """Between two groups' estimates. It is 0 unless subjects have rows in both, as with matched pairs."""
    subjects = [groups.outcome.subject[groups.group == k] for k, _, _ in both]
    cause = None if groups.cause is None else 1
    usable = all(curve.robust_ and (cause is None or cause in curve.causes_) for _, curve, _ in both)
    if not (usable and np.isin(*subjects).any()):
        return 0.0
    sums = []
    for (_, curve, estimate), own in zip(both, subjects, strict=True):
        is_area = quantity in ("restricted_mean", "time_lost")
        sensitivity = curve._time_lost(horizon, cause)[1] if is_area else curve._incidence(cause)
        influences = curve._influences(sensitivity, estimate if quantity == "median" else horizon)
        sums.append(np.bincount(own, influences, groups.outcome.subject.max() + 1))
    return float(sums[0] @ sums[1] / (np.linalg.norm(sums, axis=1).prod() or 1.0))


def _difference(one: Interval, other: Interval, correlation: float) -> Interval:
    """Zou and Donner's (2008) interval from those of two estimates. Skewed ones stay skewed."""

    def joined(a: float, b: float) -> float:
        return math.inf if math.isinf(a + b) else math.sqrt(max(a * a + b * b - 2 * correlation * a * b, 0.0))

    difference = one.estimate - other.estimate
    down = joined(one.estimate - one.lower, other.upper - other.estimate)
    up = joined(one.upper - one.estimate, other.estimate - other.lower)
    return Interval(difference, difference - down, difference + up)
