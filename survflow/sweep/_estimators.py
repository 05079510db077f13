"""Fitting and questioning any estimator: survflow's, scikit-survival's, or a pipeline that ends in one."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import clone, is_regressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from survflow._errors import InputError, unchecked
from survflow.censoring import AalenJohansen
from survflow.core import Distribution, Steps, weight_route
from survflow.flow import FlowSurvival, Job, fit_together
from survflow.hazards import Cox
from survflow.multistate import MultiState
from survflow.trees import SurvivalForest


def _final(model: Any) -> Any:
    while isinstance(model, Pipeline):
        model = model.steps[-1][1]
    return model


def gives_curves(model: Any) -> bool:
    methods = ("predict_distribution", "predict_survival_function", "predict_process")
    return any(hasattr(_final(model), name) for name in methods)


def has_density(model: Any) -> bool:
    """As far as it can be told before a fit."""
    model = _final(model)
    if isinstance(model, MultiState):
        return model.model is None or has_density(model.model)
    return hasattr(model, "log_likelihood") and not isinstance(model, Cox | AalenJohansen | SurvivalForest)


def trains_in_populations(model: Any) -> bool:
    return type(model.model if type(model) is MultiState else model) is FlowSurvival


def fit_copy(model: Any, X: Any, y: np.ndarray, weights: Any) -> Any:
    """Unlike `core.fit_copy`, it leaves a pipeline as it is, since the user gets the result."""
    keyword, estimator = weight_route(model)
    if weights is not None and not has_fit_parameter(estimator, "sample_weight"):
        raise InputError(f"{type(estimator).__name__} takes no case weights. Leave sample_weight out.")
    return unchecked(clone(model).fit, X, y, **({} if weights is None else {keyword: weights}))


def fit_each(jobs: Iterator[tuple[Any, Job]]) -> Iterator[tuple[int, Any]]:
    """Each job's position, with its fitted model or an `InputError`. The models are all of one kind."""
    first = next(jobs)
    jobs = itertools.chain([first], jobs)
    if trains_in_populations(first[0]):
        return fit_together(jobs)
    return enumerate(fit_copy(model, *job[:3]) for model, job in jobs)


def unwrap(model: Any, X: Any) -> tuple[Any, Any]:
    """The fitted estimator at the end of any pipelines, and `X` as it reaches that one."""
    while isinstance(model, Pipeline):
        model, X = model[-1], model[:-1].transform(X) if len(model) > 1 else X
    return model, X


def distribution_from(model: Any, X: Any) -> Distribution:
    if hasattr(model, "predict_distribution"):
        return unchecked(model.predict_distribution, X)
    if not gives_curves(model):
        raise InputError(f"{type(model).__name__} predicts no curves. Score its concordance instead.")
    return Steps.of_functions(unchecked(model.predict_survival_function, X))


def risk_from(model: Any, X: Any) -> np.ndarray:
    """Higher for earlier events. A regressor predicts the time, and a survival model the risk."""
    return -unchecked(model.predict, X) if is_regressor(model) else unchecked(model.predict, X)
