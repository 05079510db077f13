"""Sweeps from Python."""

import json

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

import survflow as sf
from survflow.cli import main
from survflow.sweep import search

Cox = sf.hazards.Cox


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    X = pd.DataFrame({"x": generator.normal(size=200)})
    event, censoring = generator.exponential(np.exp(-X["x"])), generator.exponential(4, 200)
    return X, sf.outcome(np.minimum(event, censoring), event < censoring)


def test_python_finds_what_the_command_finds(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, y = data
    X.assign(t=y["time"], e=y["event"]).to_parquet("book.parquet")
    words = "sweep book.parquet --time t --event e --model cox --out run --folds 2 --trials 3 --json"
    assert main([*words.split(), "--space", "alpha={low = 0.1, high = 500, log = true}"]) == 0
    expected = json.loads(capsys.readouterr().out)
    space = {"alpha": {"low": 0.1, "high": 500, "log": True}}
    search(Cox(), X, y, space, folds=2, trials=2, storage="study.journal")
    found = search(Cox(), X, y, space, folds=2, trials=3, storage="study.journal")
    assert found.leaderboard["score"].tolist() == [trial["score"] for trial in expected["leaderboard"]]
    assert (found.settings, found.metric) == (expected["best"]["settings"], "brier")
    np.testing.assert_array_equal(found.model.coef_, sf.load("run/best.sf").coef_)
    sf.plots.sweep_report(found, "report.html")
    assert "Leaderboard" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("metric", ["brier", "concordance"])
def test_a_pipeline_from_scikit_survival_scores_as_the_same_model_here(data, metric):
    scalers = [StandardScaler(), MinMaxScaler()]
    pipeline = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis())
    found = search(pipeline, *data, {"standardscaler": scalers}, folds=2, metric=metric)
    expected = search(Cox(), *data, {"alpha": np.zeros(1)}, folds=2, metric=metric).score
    assert found.leaderboard["score"].tolist() == pytest.approx([expected] * 2, rel=1e-4)
    assert found.settings["standardscaler"] in scalers and not hasattr(scalers[0], "mean_")


def test_a_splitter_gets_the_subjects_and_the_causes(data, tmp_path):
    X, seen = data[0], []
    y = sf.outcome(data[1]["time"], data[1]["event"], subject=np.arange(200) // 2)

    def note(model, X, y):
        seen.append(y)
        return 0

    search(Cox(), X, y, {"alpha": [0]}, folds=GroupKFold(2), metric=note)
    assert not set(seen[0]["subject"]) & set(seen[1]["subject"])
    settings = {"metric": note, "storage": tmp_path / "journal"}
    for _ in range(2):  # the same study, though the splitter has no seed
        search(Cox(), X, y, {"alpha": [0]}, folds=StratifiedKFold(4, shuffle=True), **settings)
    assert len(seen) == 6 and np.ptp([part["event"].sum() for part in seen[2:]]) <= 1
    with pytest.raises(sf.InputError, match="another 'folds'"):
        search(Cox(), X, y, {"alpha": [0]}, folds=KFold(4), **settings)


def test_folds_from_a_shuffled_table_are_the_rows_that_were_meant(data):
    X = pd.DataFrame(np.asarray(data[0]), np.random.default_rng(0).permutation(200)).rename_axis("loan")
    early = (X[0] < 0).sort_index()

    def least(model, X, y):
        return X[0].min()

    assert search(Cox(), X, data[1], {"alpha": [0]}, folds=[(early, ~early)], metric=least).score >= 0
    with pytest.raises(sf.InputError, match="the labels of X or positions"):
        search(Cox(), X, data[1], {"alpha": [0]}, folds=[(X.index[X[0] < 0], X.index[X[0] >= 0])])


def test_a_study_that_is_extended_to_its_whole_grid_tries_what_is_left(data, tmp_path):
    grid, settings = range(8), {"folds": 1, "storage": tmp_path / "journal", "metric": lambda *_: 0}
    drawn, tried = (
        search(Cox(), *data, {"alpha": grid}, trials=trials, **settings).leaderboard["alpha"].tolist()
        for trials in (5, 8)
    )
    assert tried == [*drawn, *(alpha for alpha in grid if alpha not in drawn)]


def test_a_regressors_times_are_ranked(data):
    class Shrinking(RegressorMixin, BaseEstimator):
        def __init__(self, slope=0):
            self.slope = slope

        def fit(self, X, y):
            return self

        def predict(self, X):
            return np.exp(self.slope * X["x"].to_numpy())

    found = search(Shrinking(), *data, {"slope": range(-1, 2)}, folds=1)
    assert (found.metric, found.settings) == ("concordance", {"slope": -1})


@pytest.mark.parametrize(
    ("model", "space", "more", "message"),
    [
        (Cox, {"alpha": [1]}, {}, "must be an estimator"),
        (Cox(), {"alpa": [1]}, {}, "Did you mean 'alpha'"),
        (Cox(), {"alpha": 1}, {}, "list of choices"),
        (Cox(), {"alpha": {"low": 1, "hgih": 2}}, {}, "low and high"),
        (Cox(), {"alpha": [1]}, {"metric": "auc"}, "metric must be one of"),
        (Cox(), {"alpha": [1]}, {"folds": [([0, 1, 2], [2, 3])]}, "1 rows that it trains on"),
        (Cox(), {"alpha": [1]}, {"folds": [([0, 1], [200])]}, "positions from 0 to 199"),
        (Cox(), {"alpha": [1]}, {"folds": [([0, 1], [])]}, "no test rows"),
        (Cox(), {"alpha": [1]}, {"folds": [1, 2]}, "item 1 is no pair"),
        (Cox(), {"alpha": [1]}, {"folds": iter(())}, "serves only once"),
        (Cox(), {"alpha": [1]}, {"folds": KFold(500)}, "KFold cannot split"),
        (CoxPHSurvivalAnalysis(), {"alpha": [1]}, {"sample_weight": np.ones(200)}, "takes no case weights"),
    ],
)
def test_bad_searches_are_explained(data, model, space, more, message):
    with pytest.raises(sf.InputError, match=message):
        search(model, *data, space, **more)


def test_weights_reach_a_pipeline_under_metadata_routing(data):
    settings = {"sample_weight": np.linspace(1, 3, len(data[1])), "folds": 1, "metric": "concordance"}
    expected = search(make_pipeline(Cox()), *data, {"cox__alpha": [1]}, **settings).model[-1].coef_
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(Cox().set_fit_request(sample_weight=True))
        found = search(routed, *data, {"cox__alpha": [1]}, **settings)
    np.testing.assert_allclose(found.model[-1].coef_, expected)


def test_an_outcome_without_events_is_explained(data):
    X, y = data
    with pytest.raises(sf.InputError, match="There are no events"):
        search(Cox(), X, sf.outcome(y["time"], False), {"alpha": [1]})


def test_a_model_of_one_cause_is_scored_on_that_cause(data):
    X, y = data
    y = sf.outcome(y["time"], cause=y["event"] * (1 + np.arange(len(y)) % 2))
    implied, named = (
        search(Cox(fine_gray=2), X, y, {"alpha": [0.1, 10.0]}, folds=2, **given)
        for given in ({}, {"cause": 2})
    )
    assert implied.leaderboard["score"].tolist() == named.leaderboard["score"].tolist()
