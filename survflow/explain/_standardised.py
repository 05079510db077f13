"""The mean prediction when every row is given the same value in some columns."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, warn
from survflow.core import AnyModel, Distribution
from survflow.data import (
    Cause,
    Column,
    Covariates,
    Seed,
    as_seed,
    as_vector,
    by_label,
    check_number,
    check_weights,
)
from survflow.explain._probe import Probe, with_values

_MOST_ROWS = 10_000
# How many rows to predict under each posterior draw, over all settings. A few are enough to show how far the
# draw moves their mean.
_ROWS_IN_DRAWS = 1024
_LEAST_ROWS_IN_DRAWS = 64
_VALUES, _TIMES, _FINE_TIMES = 21, 101, 500


@dataclasses.dataclass(frozen=True, repr=False)
class Contrast:
    """Setting `a` less setting `b`. The bounds are None, and absent from `curves`, without an interval.

    Attributes:
        curves: Indexed by time: the mean survival, or incidence of `cause`, under `a` and `b`, then their
            `difference` with its pointwise `lower` and `upper` bounds.
        means: The areas under the two curves: the restricted means, or the mean times lost to `cause`.
        difference, lower, upper: The first of those less the second, and its interval.
    """

    curves: pd.DataFrame
    means: tuple[float, float]
    difference: float
    lower: float | None
    upper: float | None
    a: dict[str, Any]
    b: dict[str, Any]
    horizon: float
    level: float | None
    cause: Cause

    @property
    def labels(self) -> list[str]:
        """The two settings as text."""
        return [
            ", ".join(
                f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"
                for name, value in setting.items()
            )
            or "as observed"
            for setting in (self.a, self.b)
        ]

    def __repr__(self) -> str:
        what = "Restricted mean" if self.cause is None else f"Mean time lost to {self.cause}"
        means = [f"{mean:.4g} ({label})" for mean, label in zip(self.means, self.labels, strict=True)]
        text = f"{what} up to {self.horizon:g}: {' against '.join(means)}.\nDifference {self.difference:.4g}"
        if self.lower is not None and self.level is not None:
            text += f", with the {100 * self.level:g}% interval {self.lower:.4g} to {self.upper:.4g}"
        return f"{text}."


@by_label("X", "sample_weight")
def effect(
    model: AnyModel,
    X: Covariates,
    column: str | int,
    *,
    time: float | None = None,
    values: ArrayLike | None = None,
    cause: Cause = None,
    age: str | None = None,
    level: float | None = 0.95,
    sample_weight: ArrayLike | None = None,
    seed: Seed = 0,
) -> pd.DataFrame:
    """A column's effect curve: the mean risk if every row had each value in turn, the rest staying as it is.

    Args:
        model: A fitted survival model, or a pipeline or a search that ends in one.
        X: The rows to average over, (rows, columns). If there are over 10,000, a sample is used.
        column: A name, or a position.
        time: The risk is the chance of the event by this time; by default half the follow-up.
        values: By default the column's levels, or 21 steps from its 1% to its 99% point.
        cause: Take the incidence of this competing cause. By default, that of any.
        age: The column of `X` with the times already survived, from which time then counts. By default, that
            of the panel that the model was fitted on, if `X` has it.
        level: The coverage of the band, if the model has `posterior_distributions`. None skips the band.
        sample_weight: Weights for the average, of shape (rows,).
        seed: Decides which rows are sampled, for the average and for the interval.

    Returns:
        A row for each `value`, with its `risk`, and `lower` and `upper` if there is a band.

    Example:
        >>> sf.plots.effect(effect(model, X, "unemployment", time=12))
    """
    probe = Probe(model, X, cause, age)
    found, tail = probe.column(column), _tail(level)
    rows, weights = _sample(probe.frame, sample_weight, seed)
    time = probe.made_up(rows).follow_up.max() / 2 if time is None else check_number(time, "time")
    if np.isscalar(values):
        raise InputError(f"values must be a list, such as [{values!r}].")
    grid = _usual_values(found, rows[found.name]) if values is None else as_vector(values, "values").tolist()
    if not grid:
        raise InputError(f"There are no values of {found.name!r} to try. Give some as values=.")
    settings = [probe.checked({found.name: value}) for value in grid]
    if not (possible := probe.possible(settings)).all():
        rows, weights = _sample(probe.frame, possible * check_weights(sample_weight, len(possible)), seed)
    with probe.naming_rows():  # for the warnings about the time and the values
        probe.real(_under(rows[:_LEAST_ROWS_IN_DRAWS], settings), time)

    def mean_risks(distribution: Distribution, weights: np.ndarray) -> np.ndarray:
        return np.average(
            distribution.incidence([time], cause, warn=False).reshape(-1, len(weights)), 1, weights
        )

    risk = np.concatenate([mean_risks(probe.made_up(with_values(rows, one)), weights) for one in settings])
    table = pd.DataFrame({"value": grid, "risk": risk})
    table.attrs = {"column": found.name, "time": float(time), "cause": cause, "level": level}
    if tail is None:
        return table
    few = max(_ROWS_IN_DRAWS // len(grid), _LEAST_ROWS_IN_DRAWS)
    some = _under(rows[:few], settings)
    try:
        draws = probe.draws(some)
    except InputError as error:
        if hasattr(probe.model, "posterior_distributions"):  # it should have a band, but its file is too old
            warn(f"The effect has no band. {error} Set level=None, or --level none, to go without one.")
        return table
    bounds = np.quantile([mean_risks(draw, weights[:few]) for draw in draws], [tail, 1 - tail], axis=0)
    # The bounds were found on a few rows. They are carried over to all rows as odds ratios.
    own = np.clip(mean_risks(probe.made_up(some), weights[:few]), 1e-100, 1 - 1e-12)
    raised, rest = risk * bounds / own, (1 - risk) * (1 - bounds) / (1 - own)
    table["lower"], table["upper"] = np.where(
        raised + rest > 0, raised / np.maximum(raised + rest, 1e-300), risk
    )
    return table


@by_label("X", "sample_weight")
def contrast(
    model: AnyModel,
    X: Covariates,
    a: Mapping[str, object] | Mapping[int, object],
    b: Mapping[str, object] | Mapping[int, object],
    *,
    horizon: float | None = None,
    cause: Cause = None,
    age: str | None = None,
    level: float | None = 0.95,
    sample_weight: ArrayLike | None = None,
    seed: Seed = 0,
) -> Contrast:
    """Compare the mean curve if every row had the setting `a` with that if every row had `b`.

    This is standardisation, or the g-formula. It is a causal effect only if the model's columns hold
    everything that bears on both the setting and the event.

    Args:
        model: A fitted survival model, or a pipeline or a search that ends in one.
        X: The rows to average over, (rows, columns). If there are over 10,000, a sample is used.
        a, b: Values by column, such as {"arm": "treated"}. An empty one leaves the rows as they are.
        horizon: The end of the curves and of the restricted means; by default the follow-up.
        cause: Compare the incidence of this competing cause, and the mean time lost to it.
        age: The column of `X` with the times already survived, from which time then counts. By default, that
            of the panel that the model was fitted on, if `X` has it.
        level: The coverage of the intervals, from the model's `posterior_distributions`. None skips them.
        sample_weight: Weights for the average, of shape (rows,).
        seed: Decides which rows are sampled, for the average and for the interval.

    Returns:
        The `curves`, and the `difference` in restricted means, a less b, with its `lower` and `upper` bounds.

    Example:
        >>> print(contrast(model, X, {"arm": "treated"}, {"arm": "control"}, horizon=365))
    """
    if not (isinstance(a, Mapping) and isinstance(b, Mapping)):
        raise InputError('a and b must each give values by column, such as {"arm": "treated"}.')
    probe, tail = Probe(model, X, cause, age), _tail(level)
    settings = [probe.checked(a), probe.checked(b)]
    possible = probe.possible(settings)
    rows, weights = _sample(probe.frame, possible * check_weights(sample_weight, len(possible)), seed)
    horizon = probe.made_up(rows).follow_up.max() if horizon is None else check_number(horizon, "horizon")
    times = np.linspace(0, horizon, _TIMES)
    with probe.naming_rows():
        fitted = probe.real(_under(rows, settings), horizon)

    def mean_curves(distribution: Distribution, weights: np.ndarray, times: np.ndarray = times) -> np.ndarray:
        curves = (
            distribution.survival(times, warn=False)
            if cause is None
            else distribution.incidence(times, cause, warn=False)
        )
        return np.average(curves.reshape(2, len(weights), -1), 1, weights)

    if cause is None:
        means = np.average(fitted.mean(horizon, warn=False).reshape(2, -1), 1, weights)
    else:
        midpoints = (np.arange(_FINE_TIMES) + 0.5) * horizon / _FINE_TIMES
        means = horizon * mean_curves(fitted, weights, midpoints).mean(1)
    curves = pd.DataFrame(mean_curves(fitted, weights).T, pd.Index(times, name="time"), ["a", "b"])
    curves["difference"], difference = curves["a"] - curves["b"], float(means[0] - means[1])
    lower = upper = None
    if tail is not None:
        few = _ROWS_IN_DRAWS // 2
        some = _under(rows[:few], settings)
        try:
            draws = probe.draws(some)
        except InputError as error:
            warn(f"The contrast has no interval. {error} Set level=None, or --level none, to go without one.")
        else:
            # How far each draw moves the difference on a few rows is added to the difference on all rows.
            gaps = np.array([[1, -1] @ mean_curves(d, weights[:few]) for d in [probe.made_up(some), *draws]])
            moves, tails = gaps[1:] - gaps[0], [tail, 1 - tail]
            curves["lower"], curves["upper"] = curves["difference"].to_numpy() + np.quantile(
                moves, tails, axis=0
            )
            lower, upper = (difference + np.quantile(np.trapezoid(moves, times), tails)).tolist()
    return Contrast(
        curves,
        tuple(means.tolist()),
        difference,
        lower,
        upper,
        settings[0],
        settings[1],
        float(horizon),
        level,
        cause,
    )


def _tail(level: float | None) -> float | None:
    return None if level is None else (1 - check_number(level, "level", 0, 1)) / 2


def _sample(
    frame: pd.DataFrame, sample_weight: ArrayLike | None, seed: Seed
) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows that have any weight, shuffled, so that the first few are a sample too."""
    weights = check_weights(sample_weight, len(frame))
    order = np.random.default_rng(as_seed(seed)).permutation(np.flatnonzero(weights))[:_MOST_ROWS]
    return frame.iloc[order].reset_index(drop=True), weights[order]


def _under(rows: pd.DataFrame, settings: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """The rows under each setting in turn."""
    return pd.concat([with_values(rows, setting) for setting in settings], ignore_index=True)


def _usual_values(column: Column, values: pd.Series) -> list[Any]:
    if column.levels is not None:
        return list(column.levels)
    known = values.dropna().to_numpy(float)
    if len(distinct := np.unique(known)) < 2 and np.isfinite(column.low):  # X is too small to say
        return np.unique(np.linspace(column.low, column.high, _VALUES)).tolist()
    if len(distinct) <= _VALUES:
        return distinct.tolist()
    low, high = np.quantile(known, [0.01, 0.99])
    return np.unique(np.linspace(low, high, _VALUES)).tolist()
