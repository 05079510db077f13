"""For each kind of observation, ignoring it is visibly biased, and the flow recovers the true curve."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import survflow as sf

pytestmark = pytest.mark.filterwarnings("ignore::survflow.ExtrapolationWarning")
ROWS = 30_000
TIMES = np.array([0.5, 1.0, 1.5, 2.0, 3.0])
AT = np.array([[-0.5], [0.5]])


def law(x):
    return stats.weibull_min(1.5, scale=2 * np.exp(-0.5 * x))


def draw(rows=ROWS):
    generator = np.random.default_rng(0)
    X = generator.uniform(-1, 1, (rows, 1))
    return X, law(X[:, 0]).rvs(random_state=generator), generator


def fit(X, y, weights=None, **settings):
    """One narrow member with no bins, unless `hidden` says otherwise."""
    usual = {"random_state": 0, "hidden": (32, 32), "members": 1}
    return sf.FlowSurvival(**usual | settings).fit(X, y, weights)


def error(model, truth=None, since=0):
    gaps = model.predict_distribution(AT).survival(TIMES) - (law(AT).sf(TIMES) if truth is None else truth)
    return np.abs(gaps[:, since <= TIMES]).max()


def naive_error(X, time, event=True, truth=None):
    return error(sf.hazards.Weibull().fit(X, sf.outcome(time, event)), truth)


def test_delayed_entry():
    X, time, generator = draw(2 * ROWS)
    entry = np.maximum(generator.uniform(-0.5, 3, len(time)), 0)
    X, time, entry = (values[time > entry] for values in (X, time, entry))
    assert naive_error(X, time) > 0.1
    assert error(fit(X, sf.outcome(time, True, entry=entry))) < 0.03


def test_right_truncation():
    X, time, generator = draw(2 * ROWS)
    cutoff = generator.exponential(3, len(time))
    X, time, cutoff = (values[time <= cutoff] for values in (X, time, cutoff))
    assert naive_error(X, time) > 0.1
    assert error(fit(X, sf.outcome(time, True, cutoff=cutoff))) < 0.03


def test_left_and_interval_censoring():
    X, time, generator = draw()
    visits = np.cumsum(generator.uniform(0.2, 2.5, (ROWS, 3)), axis=1)
    lower = np.where(visits < time[:, None], visits, 0).max(axis=1)
    upper = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    assert naive_error(X, np.where(np.isinf(upper), lower, upper), np.isfinite(upper)) > 0.1
    assert error(fit(X, sf.outcome(lower, upper=upper))) < 0.03


def test_case_weights():
    X, time, generator = draw(2 * ROWS)
    chance = np.where(time < 1.5, 1.0, 0.3)
    sampled = generator.random(len(time)) < chance
    X, time, chance = X[sampled], time[sampled], chance[sampled]
    assert naive_error(X, time) > 0.1
    assert error(fit(X, sf.outcome(time, True), 1 / chance)) < 0.03


def test_whole_periods_are_intervals():
    X, time, _ = draw()
    model = fit(X, sf.outcome(np.ceil(time), True))
    assert naive_error(X, np.ceil(time)) > 0.1
    assert model.resolution_ == pytest.approx(1)
    assert error(model, since=1) < 0.03  # the data say nothing of where in the first period an event fell
    on_and_between = np.arange(2, 4.1, 0.25)
    density = model.predict_distribution(AT).density(on_and_between)
    # No spike at the recorded times. The data leave the shape within a period free, so no one point is sure.
    assert np.sqrt(np.mean((density / law(AT).pdf(on_and_between) - 1) ** 2)) < 0.1


def test_an_event_at_zero_falls_in_the_first_period():
    X, time, generator = draw()
    recorded = np.where((time < 1) & (generator.random(ROWS) < 0.5), 0, np.ceil(time))
    model = fit(X, sf.outcome(recorded, True))
    assert error(model, since=1) < 0.03
    at_zero = model.log_likelihood(AT, sf.outcome([0, 0], [1, 0]))
    np.testing.assert_allclose(at_zero, [np.log(model.predict_distribution(AT).incidence([1])[0, 0]), 0])


def test_a_mass_of_events_at_one_time():
    X, time, generator = draw()
    time = np.where(generator.random(ROWS) < 0.4 + 0.2 * X[:, 0], np.minimum(time, 1.0), time)
    truth = law(AT).sf(TIMES) * np.where(TIMES >= 1, 0.6 - 0.2 * AT, 1)
    model = fit(X, sf.outcome(time, True), hidden="auto")
    assert naive_error(X, time, truth=truth) > 0.1
    np.testing.assert_array_equal(model.masses_, [1.0])
    assert error(model, truth) < 0.03
    jump = (law(AT).sf(1) * (0.4 + 0.2 * AT))[:, 0]
    np.testing.assert_allclose(
        np.mean(model.predict_distribution(AT).sample(5000) == 1, axis=1), jump, atol=0.03
    )
    np.testing.assert_allclose(np.exp(model.log_likelihood(AT, sf.outcome([1, 1], True))), jump, atol=0.03)


def test_competing_risks():
    X, time, generator = draw()
    other = generator.exponential(2 * np.exp(X[:, 0]))
    model = fit(X, sf.outcome(np.minimum(time, other), cause=np.where(time < other, "default", "prepaid")))
    d = model.predict_distribution(AT)
    grid = np.linspace(0, 3, 601)
    density = law(AT).pdf(grid) * np.exp(-grid / (2 * np.exp(AT)))
    truth = integrate.cumulative_trapezoid(density, grid, initial=0)[:, (TIMES * 200).astype(int)]
    assert naive_error(X, np.minimum(time, other), time < other, truth=1 - truth) > 0.1
    np.testing.assert_allclose(d.incidence(TIMES, "default"), truth, atol=0.03)
    np.testing.assert_allclose(
        d.incidence(TIMES, "default") + d.incidence(TIMES, "prepaid"), 1 - d.survival(TIMES)
    )
    times, causes = d.sample_with_cause(20_000)
    np.testing.assert_allclose(
        np.mean((times <= 2) & (causes == "default"), axis=1), d.incidence([2], "default")[:, 0], atol=0.01
    )


@pytest.mark.parametrize("resolution", [1, "auto"])
def test_a_table_of_one_period_gives_each_cause_its_share(resolution):
    def shares(x):
        return special.softmax(np.hstack([0 * x - 1, 1.5 * x, -x]), axis=1)

    X, _, generator = draw(6000)
    cause = np.sum(shares(X).cumsum(axis=1) < generator.random(X.shape), axis=1)
    d = fit(X, sf.outcome(np.ones(len(X)), cause=cause), resolution=resolution).predict_distribution(AT)
    found = np.hstack([d.survival([1]), d.incidence([1], 1), d.incidence([1], 2)])
    np.testing.assert_allclose(found, shares(AT), atol=0.04)


def test_rows_that_long_outlast_a_burst_of_events_survive():
    X, _, generator = draw(6000)
    event = generator.random(len(X)) < 0.4 + 0.4 * X[:, 0]
    y = sf.outcome(np.where(event, generator.uniform(10, 10.01, len(X)), 30), event)
    survival = fit(X, y).predict_distribution(AT).survival([5, 20, 30])
    np.testing.assert_allclose(survival, 1 - (0.4 + 0.4 * AT) * [0, 1, 1], atol=0.1)


def test_covariates_that_change_with_time():
    generator = np.random.default_rng(0)
    before, after = generator.uniform(-1, 1, (2, ROWS))
    switch, spent = generator.uniform(0.2, 2, ROWS), generator.exponential(size=ROWS)
    left = spent + law(before).logsf(switch)
    late = left > 0
    time = np.where(
        late, law(after).isf(np.exp(law(after).logsf(switch) - np.abs(left))), law(before).isf(np.exp(-spent))
    )
    y = sf.outcome(
        np.r_[np.minimum(time, switch), time[late]],
        np.r_[~late, late[late]],
        entry=np.r_[np.zeros(ROWS), switch[late]],
        subject=np.r_[np.arange(ROWS), np.flatnonzero(late)],
    )
    model = fit(np.r_[before, after[late]][:, None], y)
    assert naive_error(before[:, None], time) > 0.08
    assert error(model) < 0.03
    truth = law(-0.5).sf(np.minimum(TIMES, 1)) * law(0.5).sf(np.maximum(TIMES, 1)) / law(0.5).sf(1)
    np.testing.assert_allclose(model.predict_path(AT, start=[0, 1]).survival(TIMES)[0], truth, atol=0.03)


def test_a_cured_fraction():
    X, time, generator = draw()
    time[generator.random(ROWS) < 0.6 - 0.2 * X[:, 0]] = np.inf
    end = generator.uniform(4, 12, ROWS)
    cured = 0.6 - 0.2 * AT
    model = fit(X, sf.outcome(np.minimum(time, end), time < end), cure=True)
    d = model.predict_distribution(AT)
    assert naive_error(X, np.minimum(time, end), time < end, cured + (1 - cured) * law(AT).sf(TIMES)) > 0.05
    assert error(model, cured + (1 - cured) * law(AT).sf(TIMES)) < 0.03
    np.testing.assert_allclose(d.survival([np.inf]), cured, atol=0.03)
    np.testing.assert_allclose(np.isinf(d.sample(20_000)).mean(axis=1), d.survival([np.inf])[:, 0], atol=0.01)
    assert np.isinf(d.mean()).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"stages": 2, "shared_stage": 1.0},
        {"stages": 2, "windows": "smooth", "basis": "neural", "basis_size": 4},
        # A Brier score says little of the far tail, so give the game a base whose tail is right.
        {"objective": "brier_game", "batch_size": 1024, "base": "gumbel"},
    ],
    ids=["shared-and-discrete", "smooth-neural", "game"],
)
def test_other_architectures_and_objectives_recover_the_curve(settings):
    X, time, generator = draw()
    end = generator.exponential(4 * np.exp(X[:, 0]))
    y = sf.outcome(np.minimum(time, end), time < end)
    assert error(fit(X, y, **settings)) < 0.03


def test_a_game_refuses_what_it_cannot_weight():
    with pytest.raises(sf.InputError, match="'brier_game' cannot handle delayed entry"):
        fit(np.eye(2), sf.outcome([2, 3], True, entry=[1, 1]), objective="brier_game")
