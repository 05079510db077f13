"""Covariates ranked by their gradients, whether those are estimated from neighbours or are a flow's own."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError, listing, unchecked, warn
from survflow.core import Estimator
from survflow.data import Covariates, Seed, as_seed, check_integer, check_number, take_rows
from survflow.gradients._selector import GradientSelector

_POINTS = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Ranking:
    """What `rank_covariates` found. Every gradient is for one standard deviation of its covariate.

    Attributes:
        table: A row for each `covariate`, by `rank`. Its `importance` is its mean absolute gradient, and
            `mean_gradient` keeps the sign; a categorical one has none. `selected` marks the top ones.
        gradients: A row for each point, and a column for each numeric covariate or level.
        of: What they are the gradients of, in words.
    """

    table: pd.DataFrame
    gradients: pd.DataFrame = dataclasses.field(repr=False)
    of: str


def rank_covariates(
    model: Estimator,
    X: Covariates | None = None,
    *,
    top: int | None = None,
    horizon: float | None = None,
    n_points: int | None = None,
    seed: Seed = None,
) -> Ranking:
    """Rank covariates by how steeply the outcome changes along them.

    A selector's gradients are those of the mean outcome, in its own unit if it does not standardize. A flow's
    are those of its log cumulative hazard, so there a positive sign means more risk, not more time.

    Args:
        model: A fitted `GradientSelector`, or a fitted flow.
        X: For a flow, the rows to average over, of shape (rows, columns). They also give the standard
            deviations.
        top: How many to select. By default, as the selector does, or those of at least average importance.
        horizon: For a flow, the time of the cumulative hazard. By default, half of its follow-up.
        n_points: For a flow, the most rows of `X` to use. By default, 256.
        seed: For a flow, decides which rows those are. By default, 0.

    Returns:
        The ranking as a `table`, and the `gradients` behind it.

    Example:
        >>> rank_covariates(GradientSelector().fit(X, y)).table
        >>> rank_covariates(flow, X, horizon=24).table
    """
    if isinstance(model, GradientSelector):
        settings = {"X": X, "horizon": horizon, "n_points": n_points, "seed": seed}
        if given := [name for name, value in settings.items() if value is not None]:
            raise InputError(f"A GradientSelector has its own rows and settings. Leave out {given[0]}.")
        check_is_fitted(model, "ranking_")
        gradients = pd.DataFrame(model.gradients_, columns=model.gradient_names_)
        importances = pd.Series(model.feature_importances_, model.schema_.names)
        of = f"the mean {'log ' * model.log_time}time up to {model.horizon_:g}" if model.horizon_ else ""
        of = of or ("the mean log time" if model.log_time else "the mean outcome")
        top = model.n_features if top is None else top
        weights = model.point_weights_
    else:
        gradients, of = _flow_gradients(model, X, horizon, n_points, seed)
        importances, weights = gradients.abs().mean(), None
    slopes = pd.Series(np.average(gradients, axis=0, weights=weights), gradients.columns)
    return Ranking(_table(importances, slopes, top), gradients, of)


def _flow_gradients(
    flow: Any, X: Covariates | None, horizon: float | None, n_points: int | None, seed: Seed
) -> tuple[pd.DataFrame, str]:
    if not hasattr(flow, "cumulative_hazard_gradient"):
        raise InputError(f"A {type(flow).__name__} has no gradients. Give a flow or a GradientSelector.")
    check_is_fitted(flow)
    if X is None:
        raise InputError("Give X: the rows to average a flow's gradients over.")
    names = pd.Index(flow.schema_.names)
    numeric = np.array([column.levels is None for column in flow.schema_.columns], bool)
    if not numeric.any():
        raise InputError("The flow has no numeric covariate, so it has no gradient. Rank from the data.")
    if not numeric.all():
        warn(f"A flow has no slope in the categorical {listing(names[~numeric])}, so they are not ranked.")
    # All rows are checked, so that a bad cell is named by its place in X and not among the drawn rows.
    codes = pd.DataFrame(flow.schema_.codes(X)[:, numeric], columns=names[numeric])
    if len(constant := codes.columns[codes.nunique() < 2]):
        warn(
            f"X does not vary in {listing(constant)}. Gradients are for one standard deviation of X, so "
            "these are 0. Give more rows, or see the flow's cumulative_hazard_gradient."
        )
    drawn = np.random.default_rng(0 if seed is None else as_seed(seed)).permutation(len(codes))
    rows = take_rows(
        X, np.sort(drawn[: _POINTS if n_points is None else check_integer(n_points, "n_points")])
    )
    time = flow.follow_up_ / 2 if horizon is None else check_number(horizon, "horizon")
    hazards = np.maximum(
        unchecked(flow.predict_distribution, rows).cumulative_hazard([time], warn=False), 1e-30
    )
    slopes = unchecked(flow.cumulative_hazard_gradient, rows, [time])[:, 0, numeric] / hazards
    gradients = pd.DataFrame(slopes, columns=codes.columns) * codes.std(ddof=0).fillna(0)
    return gradients, f"the log cumulative hazard at {time:g}"


def _table(importances: pd.Series, slopes: pd.Series, top: int | None) -> pd.DataFrame:
    importances = importances.sort_values(ascending=False, kind="stable")
    if top is not None and check_integer(top, "top") > len(importances):
        raise InputError(f"top is {top}, but there are {len(importances)} covariates. Lower it.")
    kept = top or int((importances >= min(importances.mean(), importances.max())).sum())
    return pd.DataFrame(
        {
            "rank": range(1, len(importances) + 1),
            "covariate": importances.index,
            "importance": importances.to_numpy(),
            "mean_gradient": slopes[~slopes.index.duplicated()].reindex(importances.index).to_numpy(),
            "selected": np.arange(len(importances)) < kept,
        }
    )
