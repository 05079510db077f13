"""Detail in the hazard that is finer than the field, against a simulated truth."""

import dataclasses

import numpy as np
import pytest

import survflow as sf

MONTHS = np.arange(49.0)
DEFAULTS = np.where((MONTHS[1:] > 38) & (MONTHS[1:] <= 40), 0.06, 0.02)  # the hazard in each month at x = 0
PREPAYMENTS = 0.01
AT = np.array([[-0.5], [0.5]])


@pytest.fixture(scope="module")
def model():
    generator, rows = np.random.default_rng(0), 30_000
    X, entry = generator.uniform(-1, 1, (rows, 1)), generator.integers(0, 6, rows)
    needed = generator.exponential(size=rows) * np.exp(-X[:, 0] / 2)
    default = np.interp(needed, np.r_[0, np.cumsum(DEFAULTS)], MONTHS, right=np.inf)
    time = np.minimum(default, generator.exponential(1 / PREPAYMENTS, rows))
    cause, seen = np.where(time > 48, "", np.where(time == default, "default", "prepaid")), time > entry
    y = sf.outcome(np.ceil(time.clip(max=48))[seen], cause=cause[seen], entry=entry[seen])
    return sf.FlowSurvival(random_state=0, max_steps=400).fit(X[seen], y)


def monthly_defaults(ensemble):
    return np.diff(ensemble.parts(AT / np.sqrt(1 / 3))[0].cumulative_hazard(MONTHS), axis=1)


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


def test_a_smooth_truth_gets_no_warp(bimodal_flow):
    assert bimodal_flow.ensemble_.warps == ()


def test_gradients_follow_the_warp(model):
    times = [12, 39, 45]
    up, down = (model.predict_distribution(AT + h).cumulative_hazard(times) for h in (0.01, -0.01))
    found = model.cumulative_hazard_gradient(AT, times)[:, :, 0]
    np.testing.assert_allclose(found, (up - down) / 0.02, rtol=0.01)
