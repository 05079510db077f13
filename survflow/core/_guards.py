"""The checks around an estimator's fit and its predictions."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError, inner_calls
from survflow.core._arguments import is_beyond, tell_of_extrapolation
from survflow.core._distribution import Distribution
from survflow.data import (
    Covariates,
    as_frame,
    check_subjects,
    event_hashes,
    in_same_order,
    is_outcome,
    labels_of,
    screen,
    warn_of_new_ranges,
    with_labels,
)

Method = TypeVar("Method", bound=Callable[..., Any])

_RECORDS = ("run_", "outcome_columns_", "panel_", "event_hashes_")  # of how an earlier fit came about


def fitting(fit: Method) -> Method:
    """Pair the inputs of `fit(X, y, sample_weight, ...)` by their labels, and warn of doubtful ones.

    A fit that fails leaves the estimator unfitted, never with one fit's encoder and another's weights. One
    that was to start from an earlier fit leaves that fit as it was.
    """
    signature = inspect.signature(fit)

    @functools.wraps(fit)
    def guarded(self: Any, *arguments: Any, **settings: Any) -> Any:
        earlier = dict(vars(self)) if getattr(self, "warm_start", False) else {}
        for name in _RECORDS:
            vars(self).pop(name, None)
        try:
            call = signature.bind(self, *arguments, **settings)
            call.arguments.update(zip(call.arguments, in_same_order(**call.arguments), strict=True))
            X, y = (*call.args, None, None)[1:3]
            with inner_calls() as outermost:
                if outermost:
                    check_subjects(y, type(self).__name__ if self._event_is_final else None)
                    _screen(self, X, y)
                fitted = fit(*call.args, **call.kwargs)
                if _is_panel_model(self, X, y):
                    self.event_hashes_ = event_hashes(self.schema_, X, np.asarray(y))
                return fitted
        except BaseException:
            for name in [name for name in vars(self) if name.endswith("_")]:
                delattr(self, name)
            vars(self).update(earlier)
            raise

    return cast("Method", guarded)


def predicting(method: Method) -> Method:
    """For a method whose first argument is a table: `checking` it, and giving a distribution its labels."""

    @functools.wraps(method)
    def guarded(self: object, *arguments: Any, **settings: Any) -> Any:
        X = arguments[0] if arguments else settings.get("X")
        with checking(self, X):
            answer = method(self, *arguments, **settings)
        return with_labels(answer, labels_of(X)) if isinstance(answer, Distribution) else answer

    return cast("Method", guarded)


@contextlib.contextmanager
def checking(model: Any, X: Covariates | None, times: ArrayLike | None = None) -> Iterator[None]:
    """After a prediction, warn once of the covariates and the times that the training data did not reach."""
    with inner_calls() as outermost:
        yield
    if outermost and X is not None and hasattr(model, "schema_"):
        with contextlib.suppress(InputError):  # the prediction did without some of the columns
            warn_of_new_ranges(model.schema_, X)
    if outermost and times is not None:
        ends = np.array([model.follow_up_])
        beyond = is_beyond(np.asarray(times, float).reshape(1, -1), ends)
        tell_of_extrapolation(beyond, np.zeros(1, bool), ends)


def _is_panel_model(model: object, X: object, y: Any) -> bool:
    """Whether it could be back-tested on these very rows."""
    has_rows = X is not None and is_outcome(y) and "entry" in y.dtype.names
    return has_rows and hasattr(model, "predict_distribution") and hasattr(model, "schema_")


def _screen(model: Any, X: Covariates, y: Any) -> None:
    """Warn of columns that should probably not be in the model."""
    try:
        if X is not None and model._reads_covariates:
            frame = model._covariates_read(as_frame(X))
            outcome = y if is_outcome(y) and np.shape(y) == (len(frame),) else None
            screen(frame, outcome, _named_groups(model))
    except InputError:
        return  # the fit says what is wrong, in its own order


def _named_groups(model: Any) -> list[str]:
    settings = [getattr(model, name, None) for name in ("population", "strata")]
    return [str(name) for setting in settings if setting is not None for name in np.ravel(setting)]
