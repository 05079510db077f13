"""What happens around every public method of an estimator, so that no model has to remember it."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from survflow._errors import InputError, called_by_user, saying_once
from survflow.core._extrapolation import is_beyond, tell_of_extrapolation
from survflow.core._inputs import is_outcome
from survflow.data import (
    as_frame,
    by_label,
    check_subjects,
    event_hashes,
    in_same_order,
    labels_of,
    remember_labels,
    screen,
    watching_ranges,
)

Method = Callable[..., Any]


def guard_methods(cls: type) -> None:
    """Wrap `fit`, and the public methods that take `X` or `times`, as the class itself defines them."""
    for name, method in list(vars(cls).items()):
        if name.startswith("_") or not inspect.isfunction(method):
            continue
        arguments = list(inspect.signature(method).parameters)[1:]
        if name == "fit":
            setattr(cls, name, _guarded_fit(method, arguments))
        elif arguments[:1] == ["X"] or "times" in arguments or name == "predict_distribution":
            paired = by_label(*arguments)(method) if "y" in arguments else method
            setattr(cls, name, _guarded_question(paired, arguments))


def _guarded_fit(fit: Method, names: list[str]) -> Method:
    """A fit that fails leaves the estimator unfitted, never with one fit's encoder and another's weights.

    One that was to start from an earlier fit leaves that fit as it was.
    """

    @functools.wraps(fit)
    def guarded(self: Any, *arguments: Any, **settings: Any) -> Any:
        earlier = dict(vars(self)) if getattr(self, "warm_start", False) else {}
        for name in ("run_", "outcome_columns_", "panel_", "event_hashes_"):  # the record of an earlier fit
            vars(self).pop(name, None)
        try:
            # Pair by their index labels all the arguments that have some: each holds one value a row.
            given = dict(zip(names, arguments, strict=False))
            given |= {name: settings[name] for name in (*names, *settings) if name in settings}
            given = dict(zip(given, in_same_order(**given), strict=True))
            arguments = tuple(given[name] for name in names[: len(arguments)]) + arguments[len(names) :]
            with saying_once():
                X, y = (*arguments, *(given.get(name) for name in names[len(arguments) :]), None, None)[:2]
                if called_by_user(or_command=True):
                    check_subjects(y, type(self).__name__ if self._event_is_final else None)
                if called_by_user():  # a command screens the table as it reads it
                    _screen(self, X, y)
                fitted = fit(self, *arguments, **{name: given[name] for name in settings})
                if _is_panel_model(self, X, y):
                    self.event_hashes_ = event_hashes(self.schema_, X, np.asarray(y))
                return fitted
        except BaseException:
            for name in [name for name in vars(self) if name.endswith("_")]:
                delattr(self, name)
            vars(self).update(earlier)
            raise

    return guarded


def _is_panel_model(model: object, X: object, y: Any) -> bool:
    """Whether it could be back-tested on these very rows."""
    has_rows = X is not None and is_outcome(y) and "entry" in y.dtype.names
    return has_rows and hasattr(model, "predict_distribution") and hasattr(model, "schema_")


def _screen(model: Any, X: Any, y: Any) -> None:
    """Warn of columns that should probably not be in the model."""
    try:
        if X is not None and model._reads_covariates:
            frame = model._covariates_read(as_frame(X))
            outcome = y if is_outcome(y) and np.shape(y) == (len(frame),) else None
            screen(frame, outcome, "drop it from X", _named_groups(model))
    except InputError:
        return  # the fit says what is wrong, in its own order


def _named_groups(model: Any) -> list[str]:
    settings = [getattr(model, name, None) for name in ("population", "strata")]
    return [str(name) for setting in settings if setting is not None for name in np.ravel(setting)]


def _guarded_question(method: Method, names: list[str]) -> Method:
    """Warn the user, once, of covariates and times that the training data did not reach."""

    @functools.wraps(method)
    def guarded(self: Any, *arguments: Any, **settings: Any) -> Any:
        given = dict(zip(names, arguments, strict=False)) | settings
        if called_by_user():
            with saying_once():
                answer = watching_ranges(lambda: method(self, *arguments, **settings))
            if given.get("times") is not None and hasattr(self, "follow_up_"):
                _check_times(np.asarray(given["times"], float), self.follow_up_)
        else:
            answer = method(self, *arguments, **settings)
        if method.__name__ == "predict_distribution" and names and answer is not None:
            remember_labels(answer, labels_of(given.get(names[0])))
        return answer

    return guarded


def _check_times(times: np.ndarray, follow_up: float) -> None:
    ends = np.array([follow_up])
    tell_of_extrapolation(is_beyond(times.reshape(1, -1), ends), np.zeros(1, bool), ends)
