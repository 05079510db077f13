"""Pipelines, pandas labels and rounded times give the same scores as plain input."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.metrics import cumulative_dynamic_auc

import survflow as sf
from survflow import metrics

TIMES = np.array([0.3, 0.7, 1.1])
SCORES = {
    "concordance": lambda y, risk, curves, t, w: metrics.concordance(y, risk, sample_weight=w),
    "uno": lambda y, risk, curves, t, w: metrics.uno_concordance(y, risk, horizon=t[1], sample_weight=w),
    "antolini": lambda y, risk, curves, t, w: metrics.antolini_concordance(y, curves, t, sample_weight=w),
    "auc": lambda y, risk, curves, t, w: metrics.dynamic_auc(y, risk, t, sample_weight=w),
    "mean auc": lambda y, risk, curves, t, w: metrics.integrated_auc(y, risk, t, sample_weight=w),
    "brier": lambda y, risk, curves, t, w: metrics.brier_score(y, curves, t, sample_weight=w),
    "binomial": lambda y, risk, curves, t, w: metrics.integrated_binomial_score(
        y, curves, t, sample_weight=w
    ),
    "calibration": lambda y, risk, curves, t, w: metrics.calibration_error(
        y, curves[1], t[1], sample_weight=w
    ),
    "bootstrap": lambda y, risk, curves, t, w: metrics.bootstrap(
        metrics.concordance, y, risk, resamples=20, sample_weight=w
    ),
}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(200, 2)), np.arange(200) + 500, ["a", "b"])
    time, end = np.ceil(10 * rng.exponential(np.exp(-rows.a))) / 10, rng.integers(1, 30, 200) / 10
    name = [f"row {k}" for k in range(200)]
    return rows.assign(
        time=np.minimum(time, end), event=time <= end, weight=rng.uniform(0.2, 3, 200), name=name
    )


@pytest.mark.parametrize("name", SCORES)
def test_shuffled_labels_and_round_off_change_no_score(rows, name):
    score, y = SCORES[name], sf.outcome(rows.time, rows.event)
    curves = pd.DataFrame(
        np.exp(-np.outer(np.exp(rows.a), TIMES) - 0.3 * rows[["b", "a", "b"]].to_numpy() ** 2), rows.index
    )
    right = pytest.approx(score(y, rows.a, curves, TIMES, rows.weight), rel=1e-6)
    assert score(y, rows.a[::-1], curves[::-1], TIMES, rows.weight.sort_values()) == right
    assert score(y, rows.a, curves, TIMES.astype(np.float32), rows.weight) == right
    assert score(y, rows.a, curves, TIMES * (1 - 1e-14), rows.weight) == right
    ages = np.linspace(40, 70, len(rows)).round(1)
    assert (
        score(sf.outcome((rows.time + ages).round(1) - ages, rows.event), rows.a, curves, TIMES, rows.weight)
        == right
    )


def test_a_search_over_a_pipeline_is_scored_as_the_model_at_its_end(rows, tmp_path):
    X, y = rows[["name", "a", "b"]], sf.outcome(rows.time, rows.event)
    pipeline = make_pipeline(make_column_transformer((StandardScaler(), ["a", "b"])), sf.hazards.Weibull())
    search = GridSearchCV(pipeline, {"weibull__alpha": [0.0]}, cv=2).fit(X, y)
    plain = sf.hazards.Weibull().fit(X[["a", "b"]], y)
    settings = {"resamples": 0, "train": (X, y), "sample_weight": rows.weight}
    right = metrics.evaluate(plain, X, y, **settings).scores.score
    (found,) = sf.plots.report(
        search, X, y, tmp_path / "r.html", **settings | {"sample_weight": rows.weight[::-1]}
    )
    assert list(found.scores.score) == pytest.approx(list(right), rel=1e-5)
    falls = [
        metrics.permutation_importance(model, X, y).set_index("column").importance
        for model in (search, plain)
    ]
    assert dict(falls[0]) == pytest.approx({**falls[1], "name": 0})
    bounds = [metrics.ConformalLowerBound(model).fit(X, y).predict(X) for model in (search, plain)]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-5)


def test_the_mean_auc_matches_scikit_survival_with_training_rows_censored_otherwise(design):
    train, test, times = (
        design(2000, dependence=-1.0, seed=1),
        design(200, dependence=1.0),
        [0.05, 0.3, 0.8, 1.5],
    )
    y, risk = test.y[test.y["time"] < 3], test.X[test.y["time"] < 3, 0]
    right = cumulative_dynamic_auc(train.y, y, risk, times)[1]
    assert metrics.integrated_auc(y, risk, times, train.y) == pytest.approx(right, abs=1e-9)


def test_scores_beyond_the_models_follow_up_or_ranges_come_with_a_warning(rows):
    X, y = rows[["a", "b"]], sf.outcome(rows.time, rows.event)
    model = sf.hazards.Weibull().fit(X, sf.outcome(rows.time.clip(upper=1), rows.event & (rows.time <= 1)))
    with pytest.warns(sf.ExtrapolationWarning, match="follow-up"):
        metrics.brier_score(y, model.predict_distribution(X), 1.5)
    with pytest.warns(sf.ExtrapolationWarning, match="training range of 'b'"):
        metrics.evaluate(model, X.assign(b=X.b + 20), y, times=[0.5], resamples=0, train=(X, y))
