import numpy as np
import pytest
from scipy import stats

import survflow as sf


def test_single_cohorts_have_the_conjugate_posterior_and_feed_the_simulation():
    obligors, defaults = np.array([300, 40]), np.array([1, 6])
    rates = sf.risk.default_rates(["A", "B"], obligors, defaults, draws=2000)
    truth = stats.beta(defaults + 0.5, obligors - defaults + 0.5)
    np.testing.assert_allclose(rates.summary["mean"], truth.mean(), rtol=0.04)
    np.testing.assert_allclose(rates.summary["upper"], truth.ppf(0.975), rtol=0.06)
    assert rates.summary["r_hat"].max() < 1.01

    result = sf.risk.simulate(rates.distributions(["B"] * 100, period=12), 1, 1, 12, n=20_000)
    assert result.losses.var() == pytest.approx(stats.betabinom(100, 6.5, 34.5).var(), rel=0.15)
    with pytest.raises(sf.InputError, match="rating is unknown in row 1"):
        rates.distributions(["A", "C"])


def test_ordered_rates_rise_and_bad_years_widen_them():
    rng, truth = np.random.default_rng(0), np.array([0.002, 0.002, 0.1])
    yearly = rng.beta(truth * 50, (1 - truth) * 50, (40, 3))
    defaults = rng.binomial(1000, yearly)
    rates = sf.risk.default_rates(
        np.tile(["A", "B", "C"], 40),
        1000,
        defaults.ravel(),
        order=["A", "B", "C"],
        draws=500,
        warmup=300,
        chains=2,
    )
    assert (np.diff(rates.draws, axis=1) > 0).all()
    assert (rates.summary["lower"] < truth).all() and (truth < rates.summary["upper"]).all()
    assert rates.draws["C"].std() == pytest.approx(stats.sem(defaults[:, 2] / 1000), rel=0.2)
    assert rates.summary["default_correlation"][2] == pytest.approx(1 / 51, rel=0.4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"defaults": [1, 20]}, "above obligors in row 1"),
        ({"defaults": 0.1}, "not a count"),
        ({"order": ["A"]}, "unknown"),
    ],
)
def test_bad_counts_are_named(change, message):
    with pytest.raises(sf.InputError, match=message):
        sf.risk.default_rates(**{"rating": ["A", "B"], "obligors": 10, "defaults": 1} | change)
