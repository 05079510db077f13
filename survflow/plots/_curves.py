"""Predicted curves, alone and against what happened."""

from __future__ import annotations

import itertools
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from survflow._errors import InputError, SurvflowWarning
from survflow.censoring import AalenJohansen
from survflow.core import Distribution
from survflow.data import as_vector, check_integer
from survflow.metrics import Cohort, as_times, covariates, distribution_of, event_free
from survflow.plots._style import COLORS, GREY, axes, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RISING_RISK = (COLORS[0], COLORS[4], COLORS[1])
_POINTS = 200
_MOST_CURVES = 1000
_ROWS_AVERAGED = 1000


def survival_curves(
    distribution: Distribution,
    times: Any = None,
    *,
    cause: Any = None,
    labels: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each row's survival, or its incidence of `cause`, at `times`: by default over the whole follow-up."""
    if not isinstance(distribution, Distribution) or not 0 < len(distribution) <= _MOST_CURVES:
        raise InputError(
            f"Give a model's predict_distribution(X) for 1 to {_MOST_CURVES} rows, such as distribution[:20]."
        )
    grid = (
        np.linspace(0, distribution.follow_up.max(), _POINTS) if times is None else np.sort(as_times(times))
    )
    curves = distribution.survival(grid) if cause is None else distribution.incidence(grid, cause)
    ax = _time_axes(ax, cause)
    if labels is None:
        ax.plot(grid, curves.T, color=COLORS[0], alpha=max(len(curves) ** -0.4, 0.1))
    else:
        for curve, label in zip(curves, as_vector(labels, "labels", len(curves)), strict=True):
            ax.plot(grid, curve, label=plain(label))
        legend(ax)
    ax.set_ylim(bottom=0)
    return ax


def risk_groups(
    model: Any,
    X: Any,
    y: Any,
    *,
    groups: int = 3,
    cause: Any = None,
    sample_weight: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each risk group's mean predicted curve, against its Kaplan-Meier or Aalen-Johansen curve.

    With delayed entry, all curves start from the 5% point of the times, when the risk sets have filled.
    """
    cohort = Cohort.of(y, cause, sample_weight, "risk_groups")
    distribution = distribution_of(model, covariates(X, y))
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
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SurvflowWarning)  # thin early risk sets precede the start
                seen = AalenJohansen().fit(None, y[rows], cohort.weights[rows]).predict_distribution()
            curves[1] = event_free(seen, grid, cause, np.array([start]))[0]
        smooth, steps = curves if cause is None else 1 - np.array(curves)
        ax.plot(grid, smooth, color=color, linewidth=2, label=name)
        ax.step(grid, steps, where="post", color=color, linewidth=1, linestyle="--")
    ax.plot([], [], color=GREY, linewidth=1, linestyle="--", label="Observed")
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax


def _time_axes(ax: Axes | None, cause: Any) -> Axes:
    return axes(ax, "Time", "Survival" if cause is None else f"Incidence of {cause}")


def _group_names(count: int) -> list[str]:
    named = {1: ["All rows"], 2: ["Low risk", "High risk"], 3: ["Low risk", "Middle risk", "High risk"]}
    return named.get(count, [f"Risk group {index + 1}" for index in range(count)])
