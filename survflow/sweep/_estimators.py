"""Fitting and questioning any estimator: survflow's, scikit-survival's, or a pipeline that ends in one."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from sklearn.base import clone, is_regressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from survflow._errors import InputError
from survflow.core import Distribution, Steps, weight_route
from survflow.data import Outcome
from survflow.flow import FlowSurvival, Job, fit_together
from survflow.metrics import Rows


def gives_curves(model: Any) -> bool:
    while isinstance(model, Pipeline):
        model = model.steps[-1][1]
    return hasattr(model, "predict_distribution") or hasattr(model, "predict_survival_function")


def fit_copy(model: Any, X: Any, y: np.ndarray, weights: np.ndarray | None) -> Any:
    """Unlike `core.fit_copy`, it leaves a pipeline as it is, since the user gets the result."""
    keyword, estimator = weight_route(model)
    if weights is not None and not has_fit_parameter(estimator, "sample_weight"):
        raise InputError(f"{type(estimator).__name__} takes no case weights. Leave sample_weight out.")
    return clone(model).fit(X, y, **({} if weights is None else {keyword: weights}))


def fit_copies(model: Any, parts: Iterable[Rows], whole: Rows, weighted: bool) -> Iterator[Any]:
    """A fit to each part, in their order. Flows train as a population, each sized as for the `whole`."""
    if type(model) is not FlowSurvival:
        yield from (fit_copy(model, part.X, part.y, part.weights if weighted else None) for part in parts)
        return
    size = len(whole.y), int(Outcome.parse(whole.y).event.sum())
    jobs = ((clone(model), Job(p.X, p.y, p.weights if weighted else None, sized_for=size)) for p in parts)
    ready, wanted = {}, 0
    for position, fitted in fit_together(jobs):
        if isinstance(fitted, InputError):
            raise fitted
        ready[position] = fitted
        while wanted in ready:
            yield ready.pop(wanted)
            wanted += 1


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
    return Steps.of_functions(model.predict_survival_function(X))


def risk_from(model: Any, X: Any) -> np.ndarray:
    """Higher for earlier events. A regressor predicts the time, and a survival model the risk."""
    return -model.predict(X) if is_regressor(model) else model.predict(X)
