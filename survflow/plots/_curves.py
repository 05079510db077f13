"""Predicted curves, alone and against what happened."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from survflow._errors import InputError, quietly, unchecked
from survflow.censoring import AalenJohansen
from survflow.core import AnyModel, Distribution, SurvivalModel, as_model, warn_of_extrapolation
from survflow.data import Cause, Covariates, Simulation, as_vector, by_label, check_integer, check_number
from survflow.metrics import Cohort, as_times, covariates, distribution_of, event_free
from survflow.plots._style import COLORS, GREY, axes, band, legend, plain, styled
from survflow.storage import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RISING_RISK = (COLORS[0], COLORS[4], COLORS[1])
_POINTS = 200
_MOST_CURVES = 1000
_ROWS_AVERAGED = 1000
_STYLES = ({"color": COLORS[0], "linewidth": 2}, {"color": COLORS[1], "linewidth": 1.3, "linestyle": "--"})


def survival_curves(
    distribution: Distribution,
    times: ArrayLike | None = None,
    *,
    cause: Cause = None,
    labels: ArrayLike | None = None,
    draws: Sequence[Distribution] | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Each row's survival, or its incidence of `cause`, with a band if the model's draws are given.

    Args:
        distribution: A model's `predict_distribution(X)`, for up to 1,000 rows.
        times: (times,) Where to draw the curves. By default, over the whole follow-up.
        cause: The competing cause whose incidence to draw.
        labels: (rows,) A name for each curve, which then has its own colour.
        draws: The model's `posterior_distributions(X)` for the same rows.
        level: The pointwise coverage of the bands.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> survival_curves(model.predict_distribution(X[:2]), draws=model.posterior_distributions(X[:2]))
    """
    if not isinstance(distribution, Distribution) or not 0 < len(distribution) <= _MOST_CURVES:
        raise InputError(
            f"Give a model's predict_distribution(X) for 1 to {_MOST_CURVES} rows, such as distribution[:20]."
        )
    grid = (
        np.linspace(0, distribution.follow_up.max(), _POINTS) if times is None else np.sort(as_times(times))
    )
    if times is not None:
        warn_of_extrapolation(distribution, grid, cause)

    def curves_of(one: Distribution) -> np.ndarray:
        return one.survival(grid, warn=False) if cause is None else one.incidence(grid, cause, warn=False)

    curves, tail, bounds = curves_of(distribution), (1 - check_number(level, "level", 0, 1)) / 2, None
    if draws is not None:
        alike = isinstance(draws, Sequence) and all(
            isinstance(d, Distribution) and len(d) == len(curves) for d in draws
        )
        if not alike or len(draws) < 2:
            raise InputError(
                f"draws must be the model's posterior_distributions for the same {len(curves)} rows."
            )
        bounds = np.quantile([curves_of(draw) for draw in draws], [tail, 1 - tail], axis=0)
    ax = _time_axes(ax, cause)
    if labels is None:
        lines = ax.plot(grid, curves.T, color=COLORS[0], alpha=max(len(curves) ** -0.4, 0.1))
    else:
        named = zip(curves, as_vector(labels, "labels", len(curves)), strict=True)
        lines = [ax.plot(grid, curve, label=plain(label))[0] for curve, label in named]
        legend(ax)
    if bounds is not None:
        for line, lower, upper in zip(lines, *bounds, strict=True):
            band(ax, grid, lower, upper, line.get_color())
    ax.set_ylim(bottom=0)
    return ax


@by_label("X", "y", "sample_weight")
def risk_groups(
    model: AnyModel,
    X: Covariates | None,
    y: np.ndarray,
    *,
    groups: int = 3,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each risk group's mean predicted curve, against its Kaplan-Meier or Aalen-Johansen curve.

    With delayed entry, all curves start from the 5% point of the times, when the risk sets have filled.

    Args:
        model: A fitted survival model, or a Pipeline or a search that ends in one.
        X: The covariates of held-out rows: (rows, columns).
        y: The outcome, from `survflow.outcome`: (rows,).
        groups: How many groups of equal size to cut the rows into, by their predicted risk.
        cause: The competing cause whose incidence to draw.
        sample_weight: Case weights: (rows,).
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    cohort = Cohort.of(y, cause, sample_weight, "risk_groups")
    distribution = distribution_of(as_model(model, X), covariates(X, y))
    outcome, present = cohort.outcome, cohort.weights > 0
    start, end = np.quantile(outcome.time[present], [0.05, 0.95])
    start = start if "entry" in outcome.kinds else 0.0
    risk = -cohort.survival(distribution, np.quantile(outcome.time[present], [0.75]), given_entry=True)[:, 0]
    edges = np.quantile(risk[present], np.arange(1, check_integer(groups, "groups")) / groups)
    group = np.unique(np.searchsorted(edges, risk[present]), return_inverse=True)[1]
    ax, names = _time_axes(ax, cause), _group_names(group.max() + 1)
    for index, (name, color) in enumerate(
        zip(names, itertools.cycle(_RISING_RISK if len(names) == 3 else COLORS))
    ):
        rows = np.flatnonzero(present)[group == index]
        grid = np.linspace(start, max(min(end, outcome.time[rows].max()), start), _POINTS)
        some = rows[np.argsort(risk[rows])][:: len(rows) // _ROWS_AVERAGED + 1]
        predicted = event_free(distribution[some], grid, cause, np.full(len(some), start))
        curves = [np.average(predicted, axis=0, weights=cohort.weights[some]), np.ones(_POINTS)]
        if cohort.cases[rows].any():
            with quietly():  # thin early risk sets precede the start
                seen = unchecked(
                    AalenJohansen(robust=False).fit, None, y[rows], cohort.weights[rows]
                ).predict_distribution()
            curves[1] = event_free(seen, grid, cause, np.array([start]))[0]
        smooth, steps = curves if cause is None else 1 - np.array(curves)
        ax.plot(grid, smooth, color=color, linewidth=2, label=name)
        ax.step(grid, steps, where="post", color=color, linewidth=1, linestyle="--")
    ax.plot([], [], color=GREY, linewidth=1, linestyle="--", label="Observed")
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax


def _time_axes(ax: Axes | None, cause: Cause) -> Axes:
    return axes(ax, "Time", "Survival" if cause is None else f"Incidence of {cause}")


def _group_names(count: int) -> list[str]:
    named = {1: ["All rows"], 2: ["Low risk", "High risk"], 3: ["Low risk", "Middle risk", "High risk"]}
    return named.get(count, [f"Risk group {index + 1}" for index in range(count)])


def save_against_truth(models: dict[str, SurvivalModel], book: Simulation, path: Path) -> None:
    """The chance of default in each month, for three loans that lean to each of the three true regimes."""
    months = np.arange(0.0, 67)
    titles = ("A weak borrower", "A highly geared loan", "A typical loan")
    by_share = np.argsort(book.shares, axis=0)
    rows = [by_share[-len(by_share) // 20, 0], by_share[-len(by_share) // 20, 1]]
    rows.append(np.abs(book.shares - np.median(book.shares, axis=0)).sum(axis=1).argmin())
    truth = book.survival(months)[rows]
    fitted = {
        name: unchecked(model.predict_distribution, book.X.iloc[rows]).survival(months, warn=False)
        for name, model in models.items()
    }

    figure = Figure(figsize=(10, 3), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for row, (ax, title) in enumerate(zip(panels, titles, strict=True)):
        styled(ax).set(xlabel="Month", title=title)
        ax.fill_between(
            months[1:], -100 * np.diff(truth[row]), color=GREY, alpha=0.25, linewidth=0, label="truth"
        )
        for (name, survival), style in zip(fitted.items(), _STYLES, strict=True):
            ax.plot(months[1:], -100 * np.diff(survival[row]), label=name, **style)
    panels[0].set(ylabel="Chance of default in the month (%)", ylim=(0, None))
    legend(panels[-1])
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=130)
