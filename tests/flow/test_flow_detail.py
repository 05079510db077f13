"""Detail in the hazard that is finer than the field, against a simulated truth."""

import dataclasses
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import survflow as sf
from survflow.core import choose_resolution, observe
from survflow.data import Outcome
from survflow.flow.training._detail import WarpRows

MONTHS = np.arange(49.0)
DEFAULTS = np.where((MONTHS[1:] > 38) & (MONTHS[1:] <= 40), 0.06, 0.02)  # the hazard in each month at x = 0
PREPAYMENTS = 0.01
AT = np.array([[-0.5], [0.5]])
SMALL = {"hidden": (32, 32), "members": 1, "random_state": 0}


@pytest.fixture(scope="module")
def book():
    generator, rows = np.random.default_rng(0), 30_000
    X, entry = generator.uniform(-1, 1, (rows, 1)), generator.integers(0, 6, rows)
    needed = generator.exponential(size=rows) * np.exp(-X[:, 0] / 2)
    default = np.interp(needed, np.r_[0, np.cumsum(DEFAULTS)], MONTHS, right=np.inf)
    time = np.minimum(default, generator.exponential(1 / PREPAYMENTS, rows))
    cause, seen = np.where(time > 48, "", np.where(time == default, "default", "prepaid")), time > entry
    y = sf.outcome(np.ceil(time.clip(max=48))[seen], cause=cause[seen], entry=entry[seen])
    return X[seen], y


@pytest.fixture(scope="module")
def model(book):
    return sf.FlowSurvival(**SMALL, max_steps=400).fit(*book)


def defaults(ensemble, at):
    return ensemble.distribution(at, ("default", "prepaid")).cause_specific()[0]


def monthly_defaults(ensemble):
    return np.diff(defaults(ensemble, AT / np.sqrt(1 / 3)).cumulative_hazard(MONTHS), axis=1)


def test_a_rush_of_two_months_is_found_in_its_own_cause_only(model):
    truth, late = DEFAULTS * np.exp(AT / 2), MONTHS[1:] > 30
    smooth = monthly_defaults(dataclasses.replace(model.ensemble_, warps=()))
    without, found = (
        np.sqrt(np.mean((hazards / truth - 1)[:, late] ** 2))
        for hazards in (smooth, monthly_defaults(model.ensemble_))
    )
    # A late month has about 150 defaults, so its own count is 8% off, and the warp within half as much again.
    assert found < 0.12 < 0.24 < without
    assert model.ensemble_.warps[1] is None


def test_a_wild_first_period_costs_few_knots_and_no_later_accuracy(model, book):
    own, generator = model.ensemble_.members.conditioner, np.random.default_rng(0)
    skip = own.skip.reshape(*own.skip.shape[:2], -1, 2).copy()
    skip[:, 0, 3:7] = 4 * generator.normal(size=skip[:, 0, 3:7].shape)  # the gates of the early steps
    wild = eqx.tree_at(lambda m: m.conditioner.skip, model.ensemble_.members, skip.reshape(own.skip.shape))
    wild, rows = dataclasses.replace(model.ensemble_, members=wild, warps=()), model.encode(book[0][:200])
    exact, loose = (wild.refined(rows, np.random.default_rng(0), period) for period in (None, 12))
    coarse = exact.coarse(observe(Outcome.parse(sf.outcome(np.tile([12, 24, 36], 50), True)), 1.0))
    assert len(coarse.knots) < len(loose.knots) < 0.7 * len(exact.knots)
    truth, *found = (each.distribution(rows, ()).survival([12, 24, 36]) for each in (exact, loose, coarse))
    np.testing.assert_allclose(found[0], truth, atol=1e-4)
    np.testing.assert_allclose(found[1], truth, atol=2e-3)


def test_it_can_be_turned_off(book, model):
    smooth = clone(model).set_params(fine_detail=False).fit(*book).ensemble_
    assert smooth.warps == ()
    np.testing.assert_array_equal(smooth.parameters, model.ensemble_.parameters)


def test_a_smooth_truth_gets_no_warp(bimodal_flow):
    assert bimodal_flow.ensemble_.warps == ()


def test_gradients_follow_the_warp(model):
    times = [12, 39, 45, 60]
    up, down = (model.predict_distribution(AT + h).cumulative_hazard(times) for h in (0.01, -0.01))
    found = model.cumulative_hazard_gradient(AT, times)[:, :, 0]
    np.testing.assert_allclose(found, (up - down) / 0.02, rtol=0.01)


def test_the_hazard_is_held_from_the_follow_up(model):
    warp = model.ensemble_.warps[0]
    behind = dataclasses.replace(model.ensemble_, warps=(warp._replace(flow_times=0.7 * warp.times), None))
    hazards = defaults(behind, AT).hazard([48.01, 55, 100])
    np.testing.assert_allclose(hazards, hazards[:, [0, 0, 0]], rtol=1e-9)


@pytest.mark.parametrize("law", [stats.expon(100, 20), stats.pareto(1.2)], ids=["late start", "Pareto"])
def test_a_warp_never_costs_new_rows_their_likelihood(law):
    generator = np.random.default_rng(0)
    X, y = generator.normal(size=(9000, 1)), sf.outcome(law.rvs(9000, random_state=generator), True)
    model = sf.FlowSurvival(**SMALL, max_steps=200).fit(X[:3000], y[:3000])
    found = model.log_likelihood(X[3000:], y[3000:]).mean()
    model.ensemble_ = dataclasses.replace(model.ensemble_, warps=())
    assert found >= model.log_likelihood(X[3000:], y[3000:]).mean()


def test_exposures_as_weights_do_not_pass_for_events():
    generator = np.random.default_rng(0)
    X, y = generator.integers(3, size=(400, 1)), sf.outcome(generator.exponential(size=400), True)
    model = sf.FlowSurvival(**SMALL, max_steps=100).fit(X, y, generator.integers(20, 80, 400))
    assert model.ensemble_.warps == ()


def test_the_sample_keeps_rare_events_and_the_exposure():
    y = Outcome.parse(sf.outcome(np.ones(400_000), np.arange(400_000) % 100 == 0))
    sample = WarpRows.draw(np.zeros((len(y), 1)), observe(y, 1.0), np.ones(len(y)), seed=0)
    assert np.sum(sample.observed.cause >= 0) == 4000 < len(sample.weights) < 100_000
    assert sample.weights.sum() == pytest.approx(400_000)


def test_stray_half_months_leave_the_resolution_whole():
    months = np.r_[np.repeat(MONTHS[1:], 100), 3.5, 7.5, 20.5]
    assert choose_resolution("auto", Outcome.parse(sf.outcome(months, True))) == 1


@pytest.mark.parametrize("pace", [0.7, 1.4], ids=["behind", "ahead"])
@pytest.mark.parametrize("cure", [False, True], ids=["plain", "cured"])
def test_draws_follow_the_warped_curve(model, pace, cure):
    ensemble, warp = model.ensemble_, model.ensemble_.warps[0]
    if cure:
        path = Path(__file__).parents[1] / "saved" / "FlowSurvival-stages.sf"
        ensemble = sf.load(path).ensemble_
    warps = (warp._replace(flow_times=pace * warp.flow_times), None)[: ensemble.causes]
    rows = AT * np.ones(len(ensemble.inputs.gain))
    d = dataclasses.replace(ensemble, warps=warps).distribution(rows, ())
    times = np.array([1, 20, 38, 39, 40, 47, 60, 1e6])
    drawn = np.mean(d.sample(200_000)[:, :, None] > times, axis=1)
    np.testing.assert_allclose(drawn, d.survival(times), atol=0.0045)  # four standard errors
