"""The part of a model's report that says why it predicts what it does."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import quietly
from survflow.explain import contrast, contributions, effect
from survflow.plots import _explanations as figures
from survflow.plots._page import Page

_ROWS, _EVALUATIONS = 100, 256
_MOST_COLUMNS, _MOST_LEVELS = 100, 30
_EFFECTS = 3


def add_explanations(
    page: Page, model: Any, frame: pd.DataFrame, time: float, cause: Any, weights: np.ndarray, seed: int
) -> None:
    """Contributions on a sample of the rows, the leading columns' effects, and a contrast in the first."""
    page.section("Explanations" if cause is None else f"Explanations: {cause}")
    if frame.shape[1] > _MOST_COLUMNS:
        page.text(f"With over {_MOST_COLUMNS} columns these take long. Ask for them with survflow explain.")
        return
    generator, uneven = np.random.default_rng(seed), np.ptp(weights) > 0
    count = _ROWS if uneven else min(_ROWS, len(frame))
    rows = frame.iloc[generator.choice(len(frame), count, replace=uneven, p=weights / weights.sum())]
    given = {"cause": cause, "seed": seed}
    with quietly():  # the scores have given them
        found = contributions(model, rows, time, background=rows, evaluations=_EVALUATIONS, **given)
        page.figure(
            lambda ax: figures.contributions(found, ax=ax),
            f"How far each column moves the risk of {count} random rows from their mean (Shapley values).",
        )
        page.figure(
            lambda ax: figures.contributions(found, int(found.risk.argmax()), ax=ax),
            "From that mean to the risk of the riskiest of those rows.",
        )
        sizes = found.values.abs().mean().sort_values(ascending=False, kind="stable")
        drawable = {one.name for one in model.schema_.columns if len(one.levels or ()) <= _MOST_LEVELS}
        names = [name for name in sizes.index[sizes > 0] if name in drawable][:_EFFECTS]
        effects = [effect(model, rows, name, time=time, **given) for name in names]
        for name, table in zip(names, effects, strict=True):
            page.figure(
                functools.partial(_draw_effect, table),
                f"The mean risk if all of those rows had each value of {name}"
                f"{', with a 95% band' if 'lower' in table else ''}.",
            )
        if names and len(values := effects[0].sort_values("risk")["value"].tolist()) > 1:
            high, low = ({names[0]: value} for value in (values[-1], values[0]))
            compared = contrast(model, rows, high, low, horizon=time, **given)
            page.figure(
                lambda ax: figures.contrast(compared, ax=ax),
                f"The mean curves at the riskiest and the safest of those values of {names[0]}. Like the "
                "figures before it, this describes the model, and need not be a causal effect.",
            )


def _draw_effect(table: pd.DataFrame, ax: Any) -> None:
    figures.effect(table, ax=ax)
