"""Which covariates a model relies on."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import unchecked
from survflow.core import AnyModel, as_model
from survflow.data import Cause, Covariates, Outcome, Seed, as_seed, by_label, check_integer, check_weights
from survflow.metrics._concordance import Pairs
from survflow.metrics._expected import is_panel
from survflow.metrics._inputs import Cohort, cause_risk, overall_risk
from survflow.metrics._scores import weighted_mean


@by_label("X", "y", "sample_weight")
def permutation_importance(
    model: AnyModel,
    X: Covariates,
    y: np.ndarray,
    *,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
    repeats: int = 5,
    seed: Seed = 0,
) -> pd.DataFrame:
    """How far Harrell's C falls when one column is shuffled.

    Intervals and right truncation have no C, so the fall is then in the mean log-likelihood. The columns
    of a Cox model's strata are shuffled together.

    Args:
        model: A fitted survival model, or a Pipeline or a search that ends in one.
        X: The covariates: (rows, columns).
        y: The outcome, from `survflow.outcome`: (rows,).
        cause: The competing cause to score. None scores the first event of any cause.
        sample_weight: Case weights: (rows,).
        repeats: How many times each column is shuffled.
        seed: The same seed gives the same result.

    Returns:
        A row for each column, from the most important down: column, importance, and std over the `repeats`.
        `attrs["metric"]` names the score.

    Example:
        >>> permutation_importance(model, X_test, y_test).head()
    """
    repeats, generator = check_integer(repeats, "repeats", 2), np.random.default_rng(as_seed(seed))
    model = as_model(model, X)
    outcome = Outcome.parse(y, len(unchecked(model.predict_distribution, X)))
    frame, weights = model.schema_.align(X), check_weights(sample_weight, len(outcome))
    ranked = cause is not None or not outcome.kinds & {"upper", "cutoff"}
    cohort = Cohort.of(y, cause, weights, "permutation_importance of one cause") if ranked else None
    horizon = None if is_panel(outcome) else float(np.quantile(outcome.time, 0.9))

    def score(table: pd.DataFrame) -> float:
        if cohort is None:
            return weighted_mean(unchecked(model.log_likelihood, table, y), weights)
        if cause is None:
            return Pairs(cohort, overall_risk(model, table)).concordance(weights)
        return Pairs(
            cohort, cause_risk(unchecked(model.predict_distribution, table), cause, horizon)
        ).concordance(weights)

    whole, falls = score(frame), np.empty((frame.shape[1], repeats))
    orders = [generator.permutation(len(frame)) for _ in range(repeats)]
    strata = [name for name in getattr(model, "strata_columns_", ()) if name in frame]
    for j, name in enumerate(frame.columns):
        shuffled = frame.copy()
        for repeat, order in enumerate(orders):
            for own in strata if name in strata else [name]:
                shuffled[own] = frame[own].array[order]
            falls[j, repeat] = whole - score(shuffled)
    table = pd.DataFrame(
        {"column": frame.columns, "importance": falls.mean(axis=1), "std": falls.std(axis=1, ddof=1)}
    )
    table.attrs["metric"] = "concordance" if ranked else "log_likelihood"
    return table.sort_values("importance", ascending=False, kind="stable", ignore_index=True)
