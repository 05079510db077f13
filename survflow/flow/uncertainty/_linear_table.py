"""The coefficients of a flow's linear columns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from survflow._errors import InputError
from survflow.flow.prediction._ensemble import Ensemble
from survflow.flow.uncertainty._basis import TIME_WAVES
from survflow.flow.uncertainty._laplace import Posterior
from survflow.nn import split_members


def linear_table(
    ensemble: Ensemble, posterior: Callable[[], Posterior], causes: tuple[str | int, ...], level: float
) -> pd.DataFrame:
    ramps = ensemble.inputs.ramps
    if ramps is None or not any(ramps.linear):
        raise InputError(
            'This flow has no linear columns. Name some before the fit: linear=["unemployment"].'
        )
    effects: Any = ensemble.members.conditioner.effects
    terms = np.flatnonzero(ramps.linear)
    slopes = np.mean([own.ramp_slopes() for own in split_members(effects)], axis=0, dtype=float)
    coef = slopes[np.searchsorted(ramps.term_of_ramp, terms)].T / ramps.units[terms]
    errors = posterior().slope_errors[:, terms] / ramps.units[terms]
    signs, reach = np.array(ramps.signs)[terms].T, ndtri((1 + level) / 2) * errors
    # Training stops early, so the interval also takes in where the residuals would move the coefficient.
    pull = posterior().pulls[:, TIME_WAVES + terms] / ramps.units[terms]
    lower, upper = coef + np.minimum(pull, 0) - reach, coef + np.maximum(pull, 0) + reach
    lower, upper = (
        np.where(signs > 0, lower.clip(min=0), lower),
        np.where(signs < 0, upper.clip(max=0), upper),
    )
    index = pd.Index([ramps.names[term] for term in terms], name="feature")
    if causes:
        index = pd.MultiIndex.from_product([causes, index], names=["cause", "feature"])
    with np.errstate(over="ignore"):
        ratios = {"hazard_ratio": np.exp(coef), "lower": np.exp(lower), "upper": np.exp(upper)}
    columns = {"coef": coef, "standard_error": errors, **ratios}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
