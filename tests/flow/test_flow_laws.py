"""A fitted flow is a proper distribution, close to the truth and to a tight solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import survflow as sf
from survflow.nn import Solver

pytestmark = pytest.mark.filterwarnings("ignore::survflow.ExtrapolationWarning")
TIMES = np.linspace(0.2, 7, 35)


@pytest.fixture(scope="module")
def d(bimodal_flow, fresh_bimodal):
    return bimodal_flow.predict_distribution(fresh_bimodal.X[:6])


def test_density_integrates_to_one(d):
    times = np.geomspace(1e-9, 1e5, 20_000)
    np.testing.assert_allclose(integrate.trapezoid(d.density(times), times), 1, atol=1e-3)


def test_density_is_minus_the_slope_of_survival(d):
    times = np.r_[TIMES, 30.0]
    slope = (d.survival(times + 1e-5) - d.survival(times - 1e-5)) / 2e-5
    np.testing.assert_allclose(d.density(times), -slope, rtol=1e-4, atol=1e-9)


def test_quantile_and_survival_invert_each_other(d):
    probs = np.array([1e-9, 1e-3, 0.1, 0.37, 0.5, 0.9, 0.999, 1 - 1e-9])
    np.testing.assert_allclose(1 - d.survival(d.quantile(probs)), np.tile(probs, (6, 1)), rtol=1e-4)
    np.testing.assert_allclose(d.quantile(1 - d.survival(TIMES[:20])), np.tile(TIMES[:20], (6, 1)), rtol=1e-4)
    np.testing.assert_array_equal(d[0].quantile([0, 1]), [[0, np.inf]])
    np.testing.assert_array_equal(d[0].survival([0, np.inf]), [[1, 0]])


@pytest.mark.parametrize(("rows", "n"), [(1, 40_000), (100, 400)])
def test_samples_follow_the_survival_curve(d, rows, n):
    draws = d[[2] * rows].sample(n, seed=3)
    assert stats.kstest(draws.ravel(), lambda t: 1 - d[2].survival(t)[0]).pvalue > 0.01
    np.testing.assert_array_equal(draws, d[[2] * rows].sample(n, seed=3))


def test_means_match_quadrature(d):
    for horizon in (2.0, 60.0):
        times = np.linspace(0, horizon, 30_001)
        np.testing.assert_allclose(d.mean(horizon), integrate.simpson(d.survival(times), x=times), rtol=1e-4)
    times = np.linspace(0, 2, 2001)
    remaining = integrate.simpson(d.survival(3 + times), x=times) / d.survival([3])[:, 0]
    np.testing.assert_allclose(d.given_survival(3).mean(2), remaining, rtol=1e-4)


def test_beyond_the_follow_up_is_finite_and_announced(weibull):
    y = sf.outcome(np.minimum(weibull.y["time"], 0.2), weibull.y["event"] & (weibull.y["time"] < 0.2))
    d = sf.FlowSurvival(random_state=0, max_steps=100).fit(weibull.X, y).predict_distribution(weibull.X[:20])
    with pytest.warns(sf.ExtrapolationWarning, match="beyond the follow-up"):
        assert np.isfinite(d.quantile([0.5, 0.999])).all()
    with pytest.warns(sf.ExtrapolationWarning, match="beyond the follow-up"):
        means = d.mean()
    np.testing.assert_allclose(means, d.mean(0.2) + (d.survival([0.2]) / d.hazard([0.2]))[:, 0], rtol=1e-5)
    np.testing.assert_allclose(d.sample(20_000).mean(axis=1), means, rtol=0.04)


def test_prediction_matches_a_tight_solve_in_any_batch(bimodal_flow, fresh_bimodal):
    X = pd.concat([fresh_bimodal.X[:60], 2 * fresh_bimodal.X[:4]])
    ensemble = bimodal_flow.ensemble_
    x = ensemble.inputs(bimodal_flow.encoder_.transform(X))
    y = ensemble.time_scale.standardise(TIMES)[None, :, None, None]

    def tight(members):
        logs = members.time_map.hazards(members.common_controls(x), y, Solver(tolerance=1e-9))
        return jnp.exp(logs[0][0]).mean(axis=1)

    with jax.enable_x64():
        hazards = np.asarray(jax.jit(tight)(jax.tree.map(lambda leaf: leaf.astype(float), ensemble.members)))
    together = bimodal_flow.predict_distribution(X).survival(TIMES)
    np.testing.assert_allclose(together, np.exp(-hazards.T), atol=1e-4, rtol=0)
    np.testing.assert_allclose(
        bimodal_flow.predict_distribution(X[7:8]).survival(TIMES), together[7:8], atol=1e-6
    )


@pytest.mark.parametrize("rows", [0, 1, 2, 100, 170, 256, 257])
def test_a_few_rows_that_share_out_their_knots_get_the_table_of_a_full_block(bimodal_flow, bimodal, rows):
    flow = bimodal_flow.ensemble_.tabulated()
    x = bimodal_flow.ensemble_.padded(bimodal_flow.encode(bimodal.X[:512]))
    for few, full in zip(*map(jax.tree.leaves, (flow.tabulate(x[:rows]), flow.tabulate(x))), strict=True):
        np.testing.assert_allclose(few, full[:rows], rtol=1e-5, atol=1e-5)


def test_a_large_batch_solves_only_the_knots_that_a_question_needs(bimodal_flow, bimodal, monkeypatch):
    X, ages, times = bimodal.X[:1100], np.linspace(0, 3, 1100), [0.5, 2.0, 40.0]
    questions = [
        lambda d: d.survival(times),
        lambda d: d.hazard(ages[:, None]),
        lambda d: d.given_survival(ages).survival(times),
        lambda d: d.given_survival(ages).mean(2),
        lambda d: d.quantile([0.3]),
    ]
    whole = bimodal_flow.predict_distribution(X)
    expected = [question(whole) for question in questions]
    monkeypatch.setattr("survflow.nn._tabulating._FEW_ROWS", 0)
    d = bimodal_flow.predict_distribution(bimodal.X[:2048])
    d.survival(times)
    assert d.source.table is None and d.source.solves == 2 * len(times) * 2048
    monkeypatch.setattr("survflow.nn._tabulating._MOST_KEPT_CELLS", 0)
    # In blocks of another size, the network's float32 products are added up in another order.
    monkeypatch.setattr("survflow.nn._tabulating._LARGE_BLOCK", 512)
    for question, answer in zip(questions, expected, strict=True):
        np.testing.assert_allclose(question(bimodal_flow.predict_distribution(X)), answer, rtol=1e-6)


def test_recovers_two_modes_and_crossing_curves(bimodal_flow, fresh_bimodal):
    error = bimodal_flow.predict_distribution(fresh_bimodal.X).survival(TIMES) - fresh_bimodal.survival(TIMES)
    assert np.abs(error).mean() < 0.02
    pair = bimodal_flow.predict_distribution(np.array([[-0.6, 0, 0], [0.6, 0, 0]]))
    (early, late), (peak, valley, second_peak) = (
        np.diff(pair.survival([2, 4.2]), axis=0)[0],
        pair.density([1, 1.8, 3.1])[0],
    )
    assert early < -0.3
    assert late > 0.1
    assert valley < min(peak, second_peak) / 2


@pytest.mark.parametrize("base", ["logistic", "gumbel"])
def test_recovers_a_weibull(weibull, base):
    model = sf.FlowSurvival(base=base, random_state=0).fit(weibull.X, weibull.y)
    times = np.linspace(0.1, 3, 20)
    assert (
        np.abs(model.predict_distribution(weibull.X).survival(times) - weibull.survival(times)).mean() < 0.015
    )


def test_units_change_nothing_but_the_unit(weibull):
    X, y, flow = weibull.X[:500], weibull.y[:500], sf.FlowSurvival(random_state=0, max_steps=150)
    flow.fit(X, y)
    survival, likelihood = flow.predict_distribution(X).survival(TIMES), flow.log_likelihood(X, y)
    X, seconds = X * [1e9, 1e-12, 1] + [0, 0, 1e4], sf.outcome(y["time"] * 3e7, y["event"])
    flow.fit(X, seconds)
    np.testing.assert_allclose(flow.predict_distribution(X).survival(TIMES * 3e7), survival, atol=1e-4)
    np.testing.assert_allclose(
        flow.log_likelihood(X, seconds) + y["event"] * np.log(3e7), likelihood, atol=2e-3
    )


def test_log_likelihood_is_the_density_or_the_survival(bimodal_flow, fresh_bimodal):
    d, y = bimodal_flow.predict_distribution(fresh_bimodal.X), fresh_bimodal.y
    expected = np.where(y["event"][:, None], d.density(y["time"][:, None]), d.survival(y["time"][:, None]))
    np.testing.assert_allclose(
        bimodal_flow.log_likelihood(fresh_bimodal.X, y), np.log(expected[:, 0]), atol=1e-9
    )


def test_gradient_in_the_covariates_matches_differences(bimodal_flow, fresh_bimodal):
    X = fresh_bimodal.X[:4].assign(x0=[-0.7, -0.3, 0.3, 0.8])  # away from the bend at the median
    times = [0, 1.0, 3.0, 20.0]
    up, down = (
        bimodal_flow.predict_distribution(X.assign(x0=X.x0 + h)).cumulative_hazard(times)
        for h in (0.01, -0.01)
    )
    gradient = bimodal_flow.cumulative_hazard_gradient(X, times)
    np.testing.assert_allclose(gradient[:, :, 0], (up - down) / 0.02, rtol=0.02, atol=2e-3)
    np.testing.assert_array_equal(bimodal_flow.cumulative_hazard_gradient(X, times, cause=1), gradient)
    for refused in ([], [np.inf]):
        with pytest.raises(sf.InputError, match="one time or more, all finite"):
            bimodal_flow.cumulative_hazard_gradient(X, refused)
