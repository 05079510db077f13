"""One small, quick instance of every public estimator, and the data that they are all fitted to."""

import functools
import inspect
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

import survflow as sf
from survflow import censoring, extremes, hazards, trees

EVERY_KIND = ("entry", "cutoff", "upper", "cause")


def cohort(rows=200, seed=0):
    """Numbers with gaps, labels, and right-censored continuous times."""
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "gearing": generator.normal(size=rows),
            "income": generator.uniform(20, 80, rows),
            "grade": generator.choice(["A", "B"], rows),
        }
    )
    time = 10 * generator.weibull(1.5, rows) * np.exp(-0.6 * X.gearing - 0.5 * (X.grade == "B"))
    limit = generator.exponential(40, rows)
    X.iloc[1::17, 1] = np.nan
    return X, sf.outcome(np.minimum(time, limit), time <= limit)


X, Y = cohort()
NEW, NEW_Y = cohort(24, seed=1)


def outcome_with(kind):
    """`Y` with one more kind of observation."""
    time, event = Y["time"], Y["event"]
    fields = {
        "entry": time * (np.arange(len(Y)) % 3 == 0) / 2,
        "cutoff": np.where(event, 2 * time + 1, np.inf),
        "upper": np.where(event, 1.5 * time, np.inf),
        "cause": np.where(event, np.where(np.arange(len(Y)) % 3, "default", "prepaid"), ""),
    }
    return sf.outcome(time, event, **{kind: fields[kind]})


@functools.cache
def flow_with_detail():
    """Enough events for a warp, with a rush of them just before time 6."""
    X, y = cohort(6000)
    time = np.where((y["time"] > 6) & (y["time"] < 8), y["time"] / 4 + 4, y["time"])
    return _flow().fit(X, sf.outcome(time, y["event"]))


class Entry(NamedTuple):
    estimator: Any
    takes: tuple[str, ...] = ()  # the kinds of observation beyond right censoring
    censored: bool = True  # whether y is an outcome, rather than plain numbers

    @property
    def y(self):
        return Y if self.censored else Y["time"]


def _flow():
    return sf.FlowSurvival(max_steps=25, random_state=0)


_ENTRIES = [
    Entry(_flow(), EVERY_KIND),
    Entry(
        sf.flow.MultilevelFlow("grade", flow=_flow(), inference="variational", draws=20, steps=40), EVERY_KIND
    ),
    Entry(censoring.KaplanMeier(), ("entry",)),
    Entry(censoring.NelsonAalen(), ("entry", "cause")),
    Entry(censoring.AalenJohansen(), ("entry", "cause")),
    Entry(censoring.Beran(), ("entry",)),
    Entry(censoring.KNNBeran(), ("entry",)),
    Entry(censoring.LinearRegressor(), censored=False),
    Entry(censoring.NeuralRegressor(hidden=(4,), max_steps=100), censored=False),
    Entry(censoring.IPCWRegressor(censoring.LinearRegressor()), ("cause",)),
    Entry(hazards.Cox(), ("entry", "cause")),
    Entry(hazards.Weibull(), EVERY_KIND),
    Entry(hazards.SmoothBackfitting(resamples=2), ("entry", "cause")),
    Entry(sf.gradients.GradientSelector(2, k=64, alpha=0.01, n_points=32)),
    Entry(extremes.ConditionalTail(6.0)),
    Entry(extremes.ParetoTailed(hazards.Weibull(), extremes.ConditionalTail(6.0))),
    Entry(sf.metrics.ConformalLowerBound(hazards.Weibull().fit(*cohort(seed=2))), ("cause",)),
    Entry(trees.CensoredTree()),
    Entry(trees.CensoredForest(4)),
    Entry(trees.GradientGuidedForest(4, k=64, alpha=0.01)),
    Entry(trees.SurvivalForest(4), ("entry", "cause")),
    Entry(trees.ParetoTree(2.0, prune=None)),
    Entry(trees.ParetoForest(2.0, n_estimators=4, min_samples_leaf=20)),
]
CATALOGUE = {type(entry.estimator).__name__: entry for entry in _ENTRIES}
SURVIVAL_MODELS = [name for name in CATALOGUE if hasattr(CATALOGUE[name].estimator, "predict_distribution")]


def fresh(name, seed=0):
    model = clone(CATALOGUE[name].estimator)
    return model.set_params(random_state=seed) if "random_state" in model.get_params() else model


@functools.cache
def fitted(name):
    return fresh(name).fit(X, CATALOGUE[name].y)


def answer(model, X):
    """What the model has to say of each row, as a matrix."""
    if isinstance(model, extremes.GPDFit):
        return model.distribution(len(X)).survival([1, 5, 15, 50])
    if isinstance(model, sf.risk.ScenarioGenerator):
        return model.sample(2, 3, given={"rate": [4.5]}).values.reshape(2, -1)
    if isinstance(model, sf.MultiState):
        return model.predict_process(X, state="well").occupation([5])[:, 0]
    if hasattr(model, "local_importances"):
        return model.local_importances(X)
    columns = [model.predict(X)]
    if hasattr(model, "predict_distribution"):
        d = model.predict_distribution(X)
        columns += [d.survival([1, 5, 15]), *(d.incidence([5], cause) for cause in d.causes)]
    if hasattr(model, "tail_index"):
        columns += [model.tail_index(X), model.quantile(X, [0.99])]
    return np.column_stack(columns)


def public_classes(base=BaseEstimator):
    packages = [sf, *filter(inspect.ismodule, (getattr(sf, name) for name in sf.__all__))]
    found = (getattr(package, name) for package in packages for name in package.__all__)
    classes = [value for value in found if inspect.isclass(value) and not inspect.isabstract(value)]
    return {value.__name__ for value in classes if issubclass(value, base)}
