"""Whether censoring depends on the covariates, in which case Kaplan-Meier weights mislead."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from survflow._errors import listing, warn
from survflow.data import Covariates, Encoder, Outcome, Schema, as_frame, by_label, check_weights
from survflow.hazards import Cox, PartialLikelihood

_FEATURES_TESTED_JOINTLY = 200
# In a column of a model that the user did not ask for. Each level is a feature, and a fit's cost grows with
# the square of their number.
_MOST_LEVELS = 200


def cox_censoring(X: Covariates) -> tuple[Cox, np.ndarray]:
    """The default Cox model of censoring, and X encoded beforehand so that no fold meets an unseen level."""
    return Cox(alpha=1.0), Encoder.learn(X, drop_first=True).transform(X)


def without_many_levels(X: Covariates) -> tuple[Any, list[str]]:
    """X without the columns that have too many levels for a quick Cox or Weibull fit, and their names."""
    frame = as_frame(X)
    columns = Schema.learn(frame, most_levels=len(frame)).columns
    many = [column.name for column in columns if len(column.levels or ()) > _MOST_LEVELS]
    return frame.drop(columns=many) if many else X, many


def left_out_text(columns: list[str]) -> str:
    return f"{listing(columns)}, for having over {_MOST_LEVELS} levels"


def with_entry(X: Covariates, outcome: Outcome) -> pd.DataFrame:
    """X and any entry times: a study of fixed length censors each row a set time after it entered."""
    frame = as_frame(X)
    if "entry" in outcome.kinds:
        name = "entry"
        while name in frame:
            name += "_"
        frame[name] = outcome.entry
    return frame


def p_text(p_value: float) -> str:
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"


@by_label("X", "y", "sample_weight")
def censoring_dependence(X: Covariates, y: np.ndarray, *, sample_weight: ArrayLike | None = None) -> float:
    """The p-value of the score test of a Cox model for the censoring time. Small means dependent.

    Entry times count as a covariate. With many features for the number of censorings, each is tested alone,
    with Bonferroni's correction. A column of over 200 levels is left out, with a warning.

    Args:
        X: The covariates: (rows, columns).
        y: The outcome, from `survflow.outcome`: (rows,).
        sample_weight: Case weights: (rows,).

    Returns:
        The p-value.
    """
    outcome = Outcome.parse(y, len(as_frame(X))).allow("entry", "cause", by="censoring_dependence")
    weights = check_weights(sample_weight, len(outcome))
    kept = (weights > 0) & ((outcome.entry == 0) | (outcome.entry < outcome.time))
    X, left_out = without_many_levels(X)
    if left_out:
        warn(f"Censoring was not tested against {left_out_text(left_out)}. Group the rare ones.")
    X = with_entry(X, outcome)
    features = Encoder.learn(X, weights, drop_first=True).transform(X)[kept]
    outcome, weights = outcome[kept], weights[kept]
    if outcome.event.all() or features.shape[1] == 0:
        return 1.0
    # An event leaves just ahead of the censorings tied with it.
    time = np.where(outcome.event, np.nextafter(outcome.time, -1), outcome.time)
    flipped = dataclasses.replace(outcome, time=time, cause=np.where(outcome.event, -1, 0))
    likelihood = PartialLikelihood(flipped, 0, weights * weights.sum() / (weights @ weights), efron=False)
    joint = features.shape[1] <= min(_FEATURES_TESTED_JOINTLY, np.sum(~outcome.event) / 5)
    p_values = []
    for block in [features] if joint else features.T[:, :, None]:
        score, information = likelihood.slopes(block, np.zeros(len(block)))
        sizes, directions = np.linalg.eigh(information)
        if np.any(varies := sizes > 1e-9 * likelihood.deaths.sum()):
            statistic = np.sum((score @ directions[:, varies]) ** 2 / sizes[varies])
            p_values.append(special.chdtrc(varies.sum(), statistic))
    return min(float(min(p_values) * len(p_values)), 1.0) if p_values else 1.0
