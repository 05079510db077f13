"""A sweep from Python."""

from __future__ import annotations

import dataclasses
import importlib.util
import inspect
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone

from survflow._errors import InputError, listing, suggestion
from survflow.data import (
    Cause,
    Covariates,
    Seed,
    as_floats,
    as_frame,
    as_seed,
    by_label,
    check_choice,
    check_integer,
    check_number,
    checked_array,
)
from survflow.flow import FlowSurvival
from survflow.multistate import MultiState
from survflow.runtime import hash_data
from survflow.storage import FilePath
from survflow.sweep._folds import Folds


@dataclasses.dataclass(frozen=True)
class SweepResult:
    """What `search` found.

    Attributes:
        model: The best settings, fitted on all rows.
        settings: Those settings, by name.
        score: Their mean score over the folds. As the best of many, it is a little too optimistic.
        metric: The name of that score.
        leaderboard: A row for each trial, best first: its number, state, score, settings and any error.
    """

    model: BaseEstimator
    settings: dict[str, Any]
    score: float
    metric: str
    leaderboard: pd.DataFrame


@by_label("X", "y", "sample_weight")
def search(
    model: BaseEstimator,
    X: Covariates | None,
    y: np.ndarray,
    space: Mapping[str, Sequence[object] | Mapping[str, float | bool]],
    *,
    sample_weight: ArrayLike | None = None,
    trials: int = 32,
    folds: Folds = 5,
    metric: str | Callable[..., float] = "auto",
    times: ArrayLike | None = None,
    cause: Cause = None,
    sampler: Literal["tpe", "random"] = "tpe",
    prune: bool = True,
    seed: Seed = 0,
    workers: int = 1,
    storage: FilePath | None = None,
    study: str = "sweep",
    heartbeat: float = 5.0,
    wait_seconds: float = 86_400.0,
    verbose: bool = False,
) -> SweepResult:
    """Search an estimator's settings by cross-validation, and refit the best, as `survflow sweep` does.

    Args:
        model: Any estimator that is fitted to a survival outcome: survflow's, scikit-survival's, your own,
            or a pipeline that ends in one. It is not changed.
        X: (rows, columns) The covariates.
        y: (rows,) The outcome, from `survflow.outcome`.
        space: For each setting, a list of choices, or a range as {"low": 0.01, "high": 1, "log": True}.
        sample_weight: (rows,) Case weights, for the fits and the scores.
        trials: How many trials the study should hold. The first has `model`'s own settings. If the choices
            make no more combinations than this, each is tried once.
        folds: The number of folds, or 1 for one split that holds out a fifth. Or a scikit-learn splitter,
            whose groups are the subjects, or (train, test) pairs of row positions or masks.
        metric: "brier", "binomial", "concordance", "log_likelihood", or a function of (fitted model, X, y)
            for which higher is better, which also gets any `sample_weight`. "auto" is the Brier score
            where the outcome and the model allow it, but on a panel with no `cause` the likelihood.
        times: The times of the Brier or binomial score. By default, a grid over the follow-up.
        cause: The competing cause to score, or the state that is entered. By default, the mean over all.
        sampler: "tpe", which draws settings near those that did well so far (a tree-structured Parzen
            estimator), or "random".
        prune: Whether to stop a trial whose folds so far are worse than the median trial's.
        seed: The seed of the folds and the draws, and of an estimator whose `random_state` is None.
        workers: How many processes run trials, each on its own GPU or a share of one. Within
            `joblib.parallel_config`, they are those of its backend, such as Dask or Ray.
        storage: A journal file or a database's URL, through which a study is continued or shared.
        study: The study's name within its storage.
        heartbeat: Seconds between a worker's signs of life. After six are missed, its trial is run again.
        wait_seconds: The longest wait for a worker's trial to end.
        verbose: Whether to tell of each trial on stderr.

    Returns:
        The refitted `model`, its `settings` and `score`, the `metric`, and the `leaderboard` of all trials.

    Example:
        >>> found = sf.sweep.search(sf.hazards.Cox(), X, y, {"alpha": [0.1, 1, 10, 100]})
        >>> found.model.predict(X)
    """
    require_optuna()

    from survflow.sweep._estimators import fit_copy
    from survflow.sweep._search import leaderboard
    from survflow.sweep._space import Space, describe
    from survflow.sweep._sweep import Sweep, best_trial
    from survflow.sweep._trials import Trials
    from survflow.sweep._validation import CrossValidation

    check_choice(sampler, "sampler", ("tpe", "random"))
    seed, y = as_seed(seed), checked_array(y)
    X = pd.DataFrame(index=range(len(y))) if X is None else X
    model = _seeded(model, space, seed)
    if len(as_frame(X)) != len(y):
        raise InputError(f"X has {len(as_frame(X))} rows but y has {len(y)}. Give one outcome for each row.")
    scoring: dict[str, Any] = {
        "cause": None if cause is None else str(cause),
        "times": () if times is None else tuple(as_floats(np.atleast_1d(times), "times").tolist()),
        "seed": seed,
    }
    validation = CrossValidation(model, X, y, sample_weight, folds=folds, metric=metric, **scoring)
    choices = Space.of(space, model.get_params())
    fixed = {name: value for name, value in model.get_params(deep=False).items() if name != "verbose"}
    design = {"model": type(model).__qualname__, "set": describe(fixed), "space": describe(space)}
    design |= {"data": hash_data(as_frame(X), y, validation.given_weights)}

    parameters = inspect.signature(type(model)).parameters

    def build(settings: dict[str, Any]) -> Any:
        return clone(model).set_params(**clone(choices.originals(settings), safe=False))

    ended = Sweep(
        choices,
        Trials(validation, build),
        design,
        None if storage is None else os.fspath(storage),
        study,
        check_integer(trials, "trials"),
        seed,
        sampler,
        bool(prune),
        check_number(heartbeat, "heartbeat"),
        check_number(wait_seconds, "wait_seconds"),
        _say if verbose else _ignore,
        describe({name: own.default for name, own in parameters.items() if name in fixed}),
    ).run(check_integer(workers, "workers"))
    best = best_trial(ended)
    fitted = fit_copy(build(best["settings"]), X, y, validation.given_weights)
    return SweepResult(
        fitted, choices.originals(best["settings"]), best["score"], validation.metric, leaderboard(ended)
    )


def require_optuna() -> None:
    if not all(map(importlib.util.find_spec, ("optuna", "tomli_w"))):
        raise InputError('Sweeps need Optuna. Install it with: pip install "survflow[sweep]"')


def _seeded(model: Any, space: Any, seed: int) -> Any:
    """A copy of `model` that has every setting in `space`, and no random state left to chance."""
    if isinstance(model, type) or not (hasattr(model, "get_params") and hasattr(model, "fit")):
        raise InputError(f"model must be an estimator, such as sf.FlowSurvival(), not {model!r}.")
    if not isinstance(space, Mapping) or not space:
        raise InputError('space must be a dict of the settings to search, such as {"alpha": [0.1, 1, 10]}.')
    if isinstance(model, MultiState) and model.model is None:
        model = clone(model).set_params(model=FlowSurvival())
    known = model.get_params()
    for name in space:
        if name not in known:
            hint = suggestion(str(name), known) or f" It has {listing(known, 40)}."
            raise InputError(f"{type(model).__name__} has no setting {name!r}.{hint}")
    unseeded = [name for name in known if name.rpartition("__")[2] == "random_state" and known[name] is None]
    return clone(model).set_params(**dict.fromkeys(unseeded, seed))


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _ignore(message: str) -> None:
    pass
