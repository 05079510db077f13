"""Which covariates a model relies on."""

from typing import Any

import numpy as np
import pandas as pd

from survflow.data import Outcome, as_seed, check_integer, check_weights
from survflow.metrics._concordance import Pairs
from survflow.metrics._inputs import Cohort, distribution_of
from survflow.metrics._scores import weighted_mean


def permutation_importance(
    model: Any,
    X: Any,
    y: Any,
    *,
    cause: Any = None,
    sample_weight: Any = None,
    repeats: int = 5,
    seed: Any = 0,
) -> pd.DataFrame:
    """How far Harrell's C falls when one column is shuffled, from the most important column down.

    The columns are column, importance, and std over the `repeats`. Intervals and right truncation have no C,
    so the fall is then in the mean log-likelihood; `attrs["metric"]` says which.
    """
    repeats, generator = check_integer(repeats, "repeats", 2), np.random.default_rng(as_seed(seed))
    outcome = Outcome.parse(y, len(distribution_of(model, X)))
    frame, weights = model.schema_.align(X), check_weights(sample_weight, len(outcome))
    ranked = cause is not None or not outcome.kinds & {"upper", "cutoff"}
    cohort = Cohort.of(y, cause, weights, "permutation_importance of one cause") if ranked else None
    horizon = [np.quantile(outcome.time, 0.9)]

    def score(table: pd.DataFrame) -> float:
        if cohort is None:
            return weighted_mean(model.log_likelihood(table, y), weights)
        if cause is None:
            return Pairs(cohort, model.predict(table)).concordance(weights)
        return Pairs(cohort, model.predict_distribution(table).incidence(horizon, cause)).concordance(weights)

    whole, falls = score(frame), np.empty((frame.shape[1], repeats))
    orders = [generator.permutation(len(frame)) for _ in range(repeats)]
    for j, (name, values) in enumerate(frame.items()):
        shuffled = frame.copy()
        for repeat, order in enumerate(orders):
            shuffled[name] = values.array[order]
            falls[j, repeat] = whole - score(shuffled)
    table = pd.DataFrame(
        {"column": frame.columns, "importance": falls.mean(axis=1), "std": falls.std(axis=1, ddof=1)}
    )
    table.attrs["metric"] = "concordance" if ranked else "log_likelihood"
    return table.sort_values("importance", ascending=False, kind="stable", ignore_index=True)
