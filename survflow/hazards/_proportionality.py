"""Grambsch and Therneau's (1994) test that a Cox model's hazard ratios stay the same over time."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError
from survflow.censoring import share_failed_before
from survflow.core import AnyModel, final_step
from survflow.data import Cause, Covariates, by_label
from survflow.hazards._covariance import influences
from survflow.hazards._cox import Cox
from survflow.hazards._summary import chi_square_table, quadratic_form


@by_label("X", "y", "sample_weight")
def proportionality_test(
    cox: AnyModel,
    X: Covariates,
    y: np.ndarray,
    *,
    cause: Cause = None,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Test proportional hazards, as R's `cox.zph` does with its default transform.

    It is the score test of letting each coefficient change in step with one minus the Kaplan-Meier curve.
    A small p-value says that the column's effect grows or fades. It is robust if the model is.

    Args:
        cox: A fitted `Cox`, or a pipeline or a search that ends in one.
        X, y, sample_weight: As they were given to `fit`.
        cause: Which cause to test, if the model has several.

    Returns:
        `statistic`, `df` and `p_value` for each column or term, and last for all together, as "GLOBAL".

    Example:
        >>> proportionality_test(Cox().fit(X, y), X, y).loc["GLOBAL", "p_value"]
    """
    cox, X = final_step(cox, X)
    if not isinstance(cox, Cox):
        raise InputError(f"proportionality_test takes a fitted Cox model, not a {type(cox).__name__}.")
    likelihood, features, outcome, index, event = cox._on_rows(X, y, sample_weight, cause)
    kept = cox._kept(index)
    features, slopes, source = features[:, kept], cox.slopes_[index, kept], cox.coef_terms_[kept]
    present = likelihood.weights > 0
    clock = share_failed_before(outcome[present], event[present], likelihood.sets.times)
    (score, plain), (timed_score, cross), (_, timed) = (
        likelihood.slopes(features, features @ slopes, clock**power) for power in range(3)
    )
    # What the constant coefficients could absorb is taken out of the score and of its variance.
    absorbed = np.linalg.lstsq(plain + cox.alpha * np.eye(len(slopes)), cross, rcond=None)[0]
    timed_score, variance = timed_score - (score - cox.alpha * slopes) @ absorbed, timed - cross @ absorbed
    varies = np.diag(variance) > 1e-10 * np.diag(timed)
    if cox.robust_:
        constant, changing = (
            likelihood.scores(features, features @ slopes, clock**power) for power in (0, 1)
        )
        weights = likelihood.subject_weights(outcome.subject)
        moves = influences(np.eye(len(slopes)), changing - constant @ absorbed, weights, outcome.subject)
        variance = moves.T @ moves
    variance *= np.outer(varies, varies)
    parts = [(name, source == j) for j, name in enumerate(cox.term_names_)]
    parts.append(("GLOBAL", np.ones(len(source), bool)))
    tests = {
        j: quadratic_form(timed_score[own], variance[np.ix_(own, own)]) for j, (_, own) in enumerate(parts)
    }
    return chi_square_table(tests).set_axis(pd.Index([name for name, _ in parts], name="column"))


def coefficient_over_time(
    cox: Cox, X: Covariates, y: np.ndarray, feature: int, cause: Cause, sample_weight: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """What a plot of one feature's scaled Schoenfeld residuals needs.

    Returns:
        The events' sorted times, one minus the Kaplan-Meier curve just before each, their residuals, their
        weights and subjects, and the feature's fitted coefficient.
    """
    rows = cox._on_rows(X, y, sample_weight, cause)
    likelihood, _, outcome, index, event = rows
    # By the events' weight and not their number, so that the weighted mean follows the coefficient.
    residuals = cox._scaled_schoenfeld(rows, likelihood.deaths.sum())
    order, present = np.argsort(residuals.index, kind="stable"), likelihood.weights > 0
    failed = likelihood.failed[np.argsort(likelihood.position, kind="stable")][order]
    times, coef = residuals.index.to_numpy()[order], np.reshape(cox.coef_, cox.slopes_.shape)[index, feature]
    clock = share_failed_before(outcome[present], event[present], times)
    values = residuals.to_numpy()[order, feature]
    return times, clock, values, likelihood.weights[failed], outcome.subject[failed], float(coef)
