"""scikit-learn's pipelines and searches, wherever a survival model is wanted."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import sklearn
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from survflow._errors import InputError, unchecked
from survflow.core._distribution import Distribution
from survflow.core._estimator import SurvivalModel
from survflow.data import Column, Covariates, Schema, as_frame, labels_of, level_text

# A survival model, or a scikit-learn pipeline or search that ends in one. `as_model` takes any of them.
AnyModel: TypeAlias = SurvivalModel | BaseEstimator

_FACTS = ("follow_up_", "causes_", "unique_times_", "resolution_", "strata_columns_")
_METHODS_OF_X = ("posterior_distributions", "credible_band")


def as_model(model: AnyModel, X: Covariates | None = None) -> Any:
    """A fitted model as it is, a search as its best model, and a pipeline as one model of its own input.

    A pipeline does not record which of its columns hold labels, so give `X`, a table that it will be asked
    about. Anything that does not end in a model with `predict_distribution` is refused.
    """
    steps, final = _take_apart(model)
    if not hasattr(final, "predict_distribution"):
        if _is_search(final):
            raise InputError(f"The {type(final).__name__} has no best model. Fit it first, with refit=True.")
        raise InputError(
            f"A {type(final).__name__} is not a survival model: it has no predict_distribution. "
            "Give a fitted survival model, or a Pipeline or a search that ends in one."
        )
    return Transformed(steps, final, _input_schema(steps, final, X), _is_vector(X)) if steps else final


def is_model(model: AnyModel) -> bool:
    """Whether `model`, fitted or not, ends in something with `predict_distribution`."""
    final = _take_apart(model)[1]
    return is_model(final.estimator) if _is_search(final) else hasattr(final, "predict_distribution")


def final_step(model: AnyModel, X: Covariates) -> tuple[Any, Any]:
    """The survival model at the end of `model`, and `X` as that model receives it."""
    model = as_model(model, X)
    return (model.final, model.transform(X)) if isinstance(model, Transformed) else (model, X)


def fit_copy(model: AnyModel, X: Covariates, y: Any, sample_weight: ArrayLike | None = None) -> Any:
    """Fit a clone of a model, a pipeline or a search. The weights go to the model at its end."""
    weights = {} if sample_weight is None else {weight_route(model)[0]: sample_weight}
    fitted = unchecked(clone(model).fit, X, y, **weights)
    return as_model(fitted, X) if is_model(fitted) else fitted


def weight_route(model: AnyModel) -> tuple[str, Any]:
    """The keyword of `model.fit` for case weights, and the estimator at its end, which receives them."""
    steps = []
    while isinstance(model, Pipeline) or _is_search(model):
        if isinstance(model, Pipeline):
            name, model = model.steps[-1]
            steps.append(name)
        else:
            model = model.estimator  # a search passes its keywords on as they are
    # With scikit-learn's metadata routing, each step asks for the weights by their plain name.
    routed = sklearn.get_config()["enable_metadata_routing"]
    return "__".join([*([] if routed else steps), "sample_weight"]), model


class Transformed(SurvivalModel):
    """A fitted model behind fitted transformers. `schema_` has the columns that the first of them takes."""

    def __init__(self, steps: list[Any], final: Any, schema: Schema, takes_vector: bool) -> None:
        self.steps, self.final, self.schema, self.takes_vector = steps, final, schema, takes_vector
        self._remember_columns(schema)

    def __sklearn_clone__(self) -> Transformed:
        return self

    def __getattr__(self, name: str) -> Any:
        if name in _FACTS:
            return getattr(self.final, name)
        if name in _METHODS_OF_X:
            method = getattr(self.final, name)
            return lambda X, *arguments, **settings: method(self.transform(X), *arguments, **settings)
        raise AttributeError(f"A pipeline has no attribute {name!r}.")

    def fit(self, X: Covariates, y: np.ndarray, sample_weight: ArrayLike | None = None) -> Transformed:
        raise TypeError("This stands for a pipeline that is already fitted. Fit the pipeline itself.")

    def transform(self, X: Covariates) -> Any:
        """`X` as the final model receives it."""
        labels = labels_of(X)
        if self.takes_vector:  # as a vectoriser of text does
            X = X.iloc[:, 0] if isinstance(X, pd.DataFrame) else X
        elif isinstance(X, pd.DataFrame) and self.schema.columns:
            X = self.schema.align(X)
            X = X if self.schema.named else X.set_axis(range(X.shape[1]), axis=1)
        for step in self.steps:
            X = step.transform(X)
        return X.set_axis(labels) if labels is not None and isinstance(X, pd.DataFrame) else X

    def predict_distribution(self, X: Covariates) -> Distribution:
        return self.final.predict_distribution(self.transform(X))

    def predict(self, X: Covariates) -> np.ndarray:
        return self.final.predict(self.transform(X))

    def log_likelihood(self, X: Covariates, y: np.ndarray) -> np.ndarray:
        return self.final.log_likelihood(self.transform(X), y)


def _take_apart(model: AnyModel) -> tuple[list[Any], Any]:
    """The transformers in the order in which they act, and what follows them."""
    if isinstance(model, FrozenEstimator):
        return _take_apart(model.estimator)
    if isinstance(model, Pipeline):
        *before, (_, last) = model.steps
        steps, final = _take_apart(last)
        # "passthrough" has no transform, and nor has a resampler, which acts in training only.
        return [step for _, step in before if hasattr(step, "transform")] + steps, final
    return _take_apart(model.best_estimator_) if hasattr(model, "best_estimator_") else ([], model)


def _is_vector(X: Covariates) -> bool:
    return np.ndim(X) == 1 if isinstance(X, list | tuple | np.ndarray | pd.Series) else False


def _is_search(model: AnyModel) -> bool:
    return hasattr(model, "estimator") and hasattr(model, "refit")


def _input_schema(steps: list[Any], final: Any, X: Covariates) -> Schema:
    """Names from the first transformer, and levels from `X` and from any encoder that met them."""
    frame = pd.DataFrame() if X is None else as_frame(pd.Series(X) if _is_vector(X) else X)
    named = hasattr(steps[0], "feature_names_in_")
    if named:
        names = list(steps[0].feature_names_in_)
    else:
        names = [f"x{j}" for j in range(getattr(steps[0], "n_features_in_", frame.shape[1]))]
        frame = frame.set_axis(names, axis=1) if frame.shape[1] == len(names) else pd.DataFrame()
    levels: dict[str, list[Any]] = {}
    for name in names:
        if name in frame.columns and frame[name].dtype.kind not in "biufmM":
            values = frame[name].dropna().infer_objects()
            if isinstance(values.dtype, pd.CategoricalDtype):
                levels[name] = list(values.cat.remove_unused_categories().cat.categories)
            elif values.dtype.kind not in "biufmM":
                levels[name] = sorted(values.unique(), key=level_text)
    given = {name: set(map(level_text, found)) for name, found in levels.items()}
    for name, found in _known_levels([*steps, final]):
        if given.get(name) and given[name].isdisjoint(map(level_text, found)):
            continue  # an earlier step has recoded the column, and kept its name
        if name in levels or (name in names and name not in frame.columns):
            levels[name] = [*found, *levels.get(name, ())]
    texts = {name: tuple(dict.fromkeys(map(level_text, found))) for name, found in levels.items()}
    return Schema(tuple(Column(name, texts.get(name)) for name in names), named)


def _known_levels(steps: list[Any]) -> Iterator[tuple[str, Any]]:
    for step in steps:
        if isinstance(schema := getattr(step, "schema_", None), Schema):
            yield from ((column.name, column.levels) for column in schema.columns if column.levels)
        elif hasattr(step, "categories_") and hasattr(step, "feature_names_in_"):
            yield from zip(step.feature_names_in_, step.categories_, strict=True)
        inner = getattr(step, "transformers_", None) or getattr(step, "steps", ())
        yield from _known_levels([entry[1] for entry in inner])
