import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow import metrics
from survflow.censoring import Beran, KaplanMeier
from survflow.hazards import Cox, Weibull
from survflow.metrics import Cohort
from survflow.metrics._concordance import Pairs


def test_scores_are_those_of_the_single_metrics(design):
    train, test = design(400, seed=1), design(400)
    model, times = Weibull().fit(train.X, train.y), [0.2, 0.5, 1]
    found = metrics.evaluate(
        model, test.X, test.y, train=(train.X, train.y), times=times, horizon=0.7, resamples=30
    )
    scores, curves = found.scores.set_index(["model", "metric"]), model.predict_distribution(test.X)
    assert scores.score["Model"].to_dict() == pytest.approx(
        {
            "concordance": model.score(test.X, test.y),
            "auc": metrics.dynamic_auc(test.y, curves, 0.7),
            "brier": metrics.integrated_brier_score(test.y, curves, times),
            "binomial": metrics.integrated_binomial_score(test.y, curves, times),
            "log_likelihood": metrics.log_likelihood(test.y, curves),
        }
    )
    cox = Cox().fit(train.X, train.y).predict_distribution(test.X)
    assert scores.score["Cox", "brier"] == pytest.approx(
        metrics.integrated_brier_score(test.y, cox, times), 1e-3
    )
    assert scores.score["Kaplan-Meier", "concordance"] == 0.5
    assert scores.gap_upper["Kaplan-Meier", "brier"] < 0
    assert found.censoring == "Kaplan-Meier"


def test_the_year_of_entry_cannot_win_the_brier_score():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"marker": rng.normal(size=1500), "years": rng.uniform(0.2, 3, 1500)})
    latent = rng.exponential(2 * np.exp(-0.4 * X.marker))
    y = sf.outcome(np.minimum(latent, X.years), latent <= X.years)
    # The sly model knows nothing of the event, and predicts the end of each row's follow-up.
    honest, sly = Weibull().fit(X, y), Beran(0.1).fit(X[["years"]], sf.outcome(y["time"], True))

    def brier(model, **settings):
        found = metrics.evaluate(model, X, y, train=(X, y), resamples=0, **settings)
        return found.brier["Model"].mean(), " ".join(found.notes)

    marginal = [brier(model, censoring=KaplanMeier()) for model in (honest, sly)]
    assert marginal[1][0] < marginal[0][0]
    assert "can then favour the worse model" in marginal[0][1]
    chosen = [brier(model) for model in (honest, sly)]
    assert chosen[0][0] < chosen[1][0]
    assert "depends on the covariates (p < 0.0001). The scores use Cox censoring weights." in chosen[0][1]


@pytest.mark.parametrize("columns", [2, 150])
def test_the_dependence_test_holds_its_level_on_tied_times(columns):
    rng, p_values = np.random.default_rng(0), []
    for _ in range(40 if columns == 2 else 10):
        X = rng.normal(size=(500, columns))
        latent, censor = np.ceil(rng.exponential(2 * np.exp(X[:, 0]))), rng.integers(1, 5, 500)
        p_values.append(
            metrics.censoring_dependence(X, sf.outcome(np.minimum(latent, censor), latent <= censor))
        )
    assert np.mean(np.array(p_values) < 0.05) <= 0.1
    censor = rng.exponential(2 * np.exp(X[:, 1]))
    assert metrics.censoring_dependence(X, sf.outcome(np.minimum(latent, censor), latent <= censor)) < 1e-6


def test_cross_fitted_baselines_gain_nothing_from_noise(design):
    data = design(600)
    noise = np.random.default_rng(1).normal(size=(600, 100))
    found = metrics.evaluate(Cox().fit(noise, data.y), noise, data.y, resamples=0)
    scores = found.scores.query("metric == 'concordance'").set_index("model").score
    assert scores["Cox"] < 0.56 < 0.62 < scores["Model"]


def test_data_without_weights_get_the_scores_they_allow(design):
    data = design(200)
    intervals = sf.outcome(np.floor(data.latent), upper=np.ceil(data.latent))
    model, halves = Weibull().fit(data.X, intervals), np.r_[data.latent / 2, data.latent]
    assert set(metrics.evaluate(model, data.X, intervals, resamples=0).scores.metric) == {"log_likelihood"}
    with pytest.raises(sf.InputError, match="allow no censoring weights"):
        metrics.evaluate(model, data.X, intervals, horizon=1)
    split = sf.outcome(
        halves, np.arange(400) >= 200, entry=np.r_[np.zeros(200), halves[:200]], subject=np.arange(400) % 200
    )
    scores = metrics.evaluate(model, np.vstack([data.X] * 2), split, resamples=0).scores
    assert set(scores.metric) == {"concordance", "log_likelihood"}
    assert scores.score[0] == pytest.approx(model.score(data.X, data.complete))


def test_importance_of_the_only_signal_is_all_of_the_concordance(design):
    data = design(800)
    model = Cox().fit(data.X[:, ::-1], data.y)
    table = metrics.permutation_importance(model, data.X[:, ::-1], data.y)
    assert list(table.column) == ["x1", "x0"]
    assert list(table.importance) == pytest.approx([model.score(data.X[:, ::-1], data.y) - 0.5, 0], abs=0.02)


def test_the_linearised_bootstrap_of_concordance_follows_the_exact_one(design):
    data = design(2000)
    time, cause = np.ceil(data.y["time"] * 10), data.y["event"] * (1 + (data.X[:, 1] > 0.7))
    y = sf.outcome(time, cause=cause, entry=time // 2 * (np.arange(2000) % 2))
    cohort = Cohort.of(y, 1, 1 + np.arange(2000) % 3, "test")
    pairs = Pairs(cohort, data.X[:, 0].round(1))
    quick = pairs.linearised(cohort.weights)
    assert quick(cohort.weights) == pytest.approx(pairs.concordance(cohort.weights))
    resamples = cohort.weights * np.random.default_rng(0).poisson(size=(20, 2000))
    exact, linear = np.array([[pairs.concordance(w), quick(w)] for w in resamples]).T
    assert np.std(linear - exact) < 0.1 * np.std(exact)


def test_a_model_without_covariates_needs_no_table(design):
    y = design(200).y
    found = metrics.evaluate(KaplanMeier().fit(None, y), None, y, resamples=0)
    assert list(found.brier["Model"]) == pytest.approx(list(found.brier["Kaplan-Meier"]))


def test_a_study_of_fixed_length_does_not_make_a_true_model_look_miscalibrated():
    rng = np.random.default_rng(0)
    entry, wait, stay = rng.uniform(0, 6, 3000), rng.exponential(6, 3000), rng.uniform(1, 3, 3000)
    y = sf.outcome(entry + np.minimum(wait, stay), wait <= stay, entry=entry)
    model = Weibull().fit(None, y)

    def gap(**settings):
        table = metrics.evaluate(model, None, y, times=5, resamples=0, **settings).calibration
        return table.share @ (table.predicted - table.observed).abs()

    assert gap() < 0.06 < 0.2 < gap(censoring=KaplanMeier())
