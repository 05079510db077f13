import numpy as np
import pytest
from scipy import stats

import survflow as sf
from survflow import metrics
from survflow.hazards import Cox, Weibull


def test_bootstrap_interval_has_the_width_of_a_mean(design):
    data = design(400)
    survival = data.survival([1])[:, 0]
    losses = ((data.latent > 1) - survival) ** 2
    found = metrics.bootstrap(metrics.brier_score, data.complete, survival, 1, resamples=300)
    assert found.estimate == pytest.approx(losses.mean())
    assert found.upper - found.lower == pytest.approx(2 * 1.96 * stats.sem(losses), rel=0.15)


def test_a_subjects_rows_are_resampled_together(design):
    data = design(100)
    copies = sf.outcome(data.latent.repeat(4), True, subject=np.arange(100).repeat(4))
    once = metrics.bootstrap(metrics.concordance, data.complete, data.rate, resamples=20)
    assert metrics.bootstrap(metrics.concordance, copies, data.rate.repeat(4), resamples=20) == pytest.approx(
        once
    )


def test_pairing_finds_a_difference_that_separate_intervals_hide(design):
    data = design(1000)
    noisy = data.X[:, 0] + 0.4 * data.X[:, 1]
    paired = metrics.compare(metrics.concordance, data.y, data.rate, noisy, resamples=100)
    alone = metrics.bootstrap(metrics.concordance, data.y, noisy, resamples=100)
    assert 0 < paired.lower < paired.difference < alone.upper - alone.lower
    assert paired.p_value < 0.05
    assert metrics.compare(metrics.concordance, data.y, noisy, noisy, resamples=20) == (0, 0, 0, 1)


def test_resamples_without_a_score_are_counted():
    with pytest.warns(sf.SurvflowWarning, match="undefined in .* of 100 resamples"):
        metrics.bootstrap(
            metrics.concordance, sf.outcome(range(30), np.arange(30) < 3), range(30), resamples=100
        )
    with pytest.raises(sf.InputError, match="too many for an interval"):
        metrics.bootstrap(metrics.concordance, sf.outcome([1, 2], True), [1, 0], resamples=100)


def test_conformal_bound_is_an_order_statistic_without_censoring(design):
    data = design(99)
    model = Weibull().fit(None, data.y)
    bound = metrics.ConformalLowerBound(model).fit(data.X, data.complete).predict(data.X)
    assert bound == pytest.approx(np.sort(data.latent)[9])
    with pytest.warns(sf.SurvflowWarning, match="no bound above 0"):
        assert not metrics.ConformalLowerBound(model).fit(data.X[:5], data.y[:5]).predict(data.X).any()


def test_conformal_bound_covers_with_a_wrong_model_and_dependent_censoring(design, tmp_path):
    train, held, test = design(300, seed=1), design(4000, 1.5, seed=2), design(20_000, seed=3)
    wrong = Cox().fit(train.X, sf.outcome(3 * train.latent, True))
    assert np.mean(test.latent >= wrong.predict_distribution(test.X).quantile([0.2])[:, 0]) < 0.6
    metrics.ConformalLowerBound(wrong, 0.8).fit(held.X, held.y).save(tmp_path / "bound.sf")
    bounds = sf.load(tmp_path / "bound.sf").predict(test.X)
    assert np.mean(test.latent >= bounds) == pytest.approx(0.8, abs=0.02)
