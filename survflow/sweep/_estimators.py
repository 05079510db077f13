"""Fitting and questioning any estimator: survflow's, scikit-survival's, or a pipeline that ends in one."""

from typing import Any

import numpy as np
from sklearn.base import clone, is_regressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from survflow._errors import InputError
from survflow.core import Distribution, Steps

_LEAST_SURVIVAL = 1e-300


def last_step(model: Any) -> tuple[Any, str]:
    """The estimator at the end of any pipelines, and the prefix of its settings' names."""
    prefix = ""
    while isinstance(model, Pipeline):
        prefix, model = f"{prefix}{model.steps[-1][0]}__", model.steps[-1][1]
    return model, prefix


def gives_curves(model: Any) -> bool:
    return any(
        hasattr(last_step(model)[0], name) for name in ("predict_distribution", "predict_survival_function")
    )


def fit_copy(model: Any, X: Any, y: np.ndarray, weights: np.ndarray | None) -> Any:
    estimator, prefix = last_step(model)
    if weights is not None and not has_fit_parameter(estimator, "sample_weight"):
        raise InputError(f"{type(estimator).__name__} takes no case weights. Leave sample_weight out.")
    return clone(model).fit(X, y, **({} if weights is None else {f"{prefix}sample_weight": weights}))


def unwrap(model: Any, X: Any) -> tuple[Any, Any]:
    """The fitted estimator at the end of any pipelines, and `X` as it reaches that one."""
    while isinstance(model, Pipeline):
        model, X = model[-1], model[:-1].transform(X) if len(model) > 1 else X
    return model, X


def distribution_from(model: Any, X: Any) -> Distribution:
    if hasattr(model, "predict_distribution"):
        return model.predict_distribution(X)
    if not gives_curves(model):
        raise InputError(f"{type(model).__name__} predicts no curves. Score its concordance instead.")
    curves = model.predict_survival_function(X)
    times = np.asarray(curves[0].x, float)
    survival = np.array([curve(times) for curve in curves])
    return Steps.of(times, -np.log(survival.clip(_LEAST_SURVIVAL, 1)), float(times[-1]))


def risk_from(model: Any, X: Any) -> np.ndarray:
    """Higher for earlier events. A regressor predicts the time, and a survival model the risk."""
    return -model.predict(X) if is_regressor(model) else model.predict(X)
