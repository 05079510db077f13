"""Large and wide tables: bins, looked-up levels, learned priors and the schedule."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.core import Observations
from survflow.data import Outcome
from survflow.flow._encoder import learn_encoder
from survflow.flow._inputs import Inputs
from survflow.flow._settings import check_settings
from survflow.flow.training._batches import Batches
from survflow.flow.training._budget import Budget
from survflow.flow.training._folds import assign_folds, find_groups
from survflow.flow.training._priors import column_priors, level_variances
from survflow.flow.training._residuals import Residuals
from survflow.flow.training._schedule import Schedule

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")

TIMES = np.array([0.3, 0.7, 1.5])
SETTINGS = {"members": 2, "random_state": 0, "fine_detail": False}


def exponential(risk, generator):
    life, seen = generator.exponential(np.exp(-risk)), generator.uniform(0, 4, len(risk))
    return sf.outcome(np.minimum(life, seen), life <= seen)


def observations(y):
    time, event = y["time"], y["event"]
    return Observations(time, None, None, None, np.where(event, 0, -1), event, 0 * time)


def residuals(y):
    return Residuals.of(observations(y), np.ones(len(y)), 1)


def bands(rows, seed):
    """Ten bands of age with a hazard of their own, and 40 regions."""
    generator = np.random.default_rng(seed)
    age, region = generator.uniform(20, 70, rows), generator.integers(40, size=rows)
    risk = 0.7 * np.sign(np.sin(np.pi * age / 5)) + 0.5 * np.sin(region)
    X = pd.DataFrame({"region": [f"r{code}" for code in region], "age": age})
    return X, exponential(risk, generator), np.exp(-np.exp(risk)[:, None] * TIMES)


@pytest.fixture(scope="module")
def large():
    return sf.FlowSurvival(**SETTINGS).fit(*bands(10_000, 0)[:2])


def test_the_network_finds_thresholds_and_levels(large):
    X, _, truth = bands(2000, 1)
    assert large.encode(X).shape == (2000, 2)
    error = np.sqrt(np.mean((large.predict_distribution(X).survival(TIMES) - truth) ** 2))
    assert error < 0.5 * truth.std(axis=0).mean()  # either column alone leaves more


def test_its_gradient_is_the_slope_of_its_curves(large):
    X = bands(50, 2)[0]
    up, down = (
        large.predict_distribution(X.assign(age=X.age + h)).cumulative_hazard([1.0]) for h in (0.001, -0.001)
    )
    found = large.cumulative_hazard_gradient(X, [1.0])[:, 0]
    assert not found[:, 0].any()
    # The median, since a row within 0.001 of a bin's edge has two slopes.
    assert np.median(np.abs(found[:, 1] / ((up - down)[:, 0] / 0.002) - 1)) < 0.02


def test_an_unseen_level_lies_among_the_others(large):
    X = pd.DataFrame({"region": ["new", *(f"r{code}" for code in range(40))], "age": 42.0})
    with pytest.warns(sf.SurvflowWarning, match="not seen in training"):
        unseen, *known = large.predict_distribution(X).survival([0.5])[:, 0]
    assert np.quantile(known, 0.2) < unseen < np.quantile(known, 0.8)


def test_a_hundred_thousand_levels_are_one_feature():
    X = pd.DataFrame({"firm": pd.Categorical(np.r_[np.arange(100_000), 7, 7, 3]), "size": 1.0})
    codes = learn_encoder(X, np.ones(len(X))).transform(X, np.float32)
    assert codes.shape == (len(X), 2)
    assert (codes[7, 1], codes[3, 1], len(np.unique(codes[:, 1]))) == (1, 2, 100_000)


def test_one_real_column_is_found_among_hundreds():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(1300, 300))
    y, truth = exponential(X[:, 0], generator), np.exp(-np.exp(X[300:, :1]) * TIMES)
    model = sf.FlowSurvival(**SETTINGS).fit(X[:300], y[:300])
    error = np.mean((model.predict_distribution(X[300:]).survival(TIMES) - truth) ** 2)
    assert error < 0.25 * truth.var(axis=0).mean()


def test_the_folds_of_a_wide_table_get_one_padded_width():
    X = np.random.default_rng(0).normal(size=(50, 280))
    folds = [np.delete(X, np.s_[fold::5], axis=0) for fold in range(5)]
    inputs = [Inputs.learn(rows, np.ones(40), 40) for rows in folds]
    assert len({own.features for own in inputs}) > 1  # other columns look skewed in each
    assert len({own(X).shape for own in inputs}) == 1


def test_a_scarce_cause_keeps_a_bend_that_its_events_show():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(10_000, 2))
    rates = np.exp([0.5 * X[:, 0] - 0.5, 0.9 * np.abs(X[:, 1]) - 4.8])
    lives = generator.exponential(1 / rates)
    cause = np.where(lives.min(axis=0) < 2, 1 + lives.argmin(axis=0), 0)
    model = sf.FlowSurvival(**SETTINGS).fit(X, sf.outcome(lives.min(axis=0).clip(max=2), cause=cause))
    scarce = model.predict_distribution([[0, -1.5], [0, 0], [0, 1.5]]).cause_specific()[1]
    left, middle, right = np.log(scarce.cumulative_hazard([1.0])[:, 0])
    assert (left + right) / 2 - middle == pytest.approx(1.35, abs=0.5)  # three standard errors


def test_priors_tell_straight_curved_and_idle_columns_apart():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(1500, 400))
    y = exponential(0.5 * X[:, 0] + (np.abs(X[:, 1]) > 1), generator)
    variance, relevance = column_priors(X, np.arange(400), residuals(y))
    assert variance[0, 0] > 100 * np.median(variance)
    assert relevance[:2].min() > 0.99
    assert np.count_nonzero(relevance[2:]) <= 2


@pytest.mark.parametrize(("spread", "low", "high"), [(0.0, 0.0, 0.01), (0.3, 0.06, 0.12)])
def test_the_variance_of_levels_is_learned_and_an_identifier_has_none(spread, low, high):
    generator = np.random.default_rng(0)
    codes = np.column_stack([generator.integers(2000, size=40_000), np.arange(40_000)])
    y = exponential(generator.normal(0, spread, 2000)[codes[:, 0]], generator)
    (found,), (identifier,) = level_variances(np.zeros((40_000, 0)), codes, residuals(y))
    assert low < found < high
    assert identifier < 1e-3


def test_rows_with_the_same_covariates_share_a_fold_unless_they_are_many():
    generator = np.random.default_rng(0)
    pattern = np.r_[generator.integers(1, 5000, size=15_000), np.zeros(1000)]
    outcome = Outcome.parse(exponential(0 * pattern, generator))
    folds = pd.Series(assign_folds(find_groups(pattern[:, None], outcome), outcome, 5, generator))
    assert set(folds[pattern == 0]) >= set(range(5))
    assert folds.groupby(pattern).nunique().iloc[1:].max() == 1


def test_subjects_with_the_same_history_share_a_fold_unless_they_are_many():
    generator = np.random.default_rng(0)
    history = np.repeat(np.r_[np.tile(np.arange(1, 1001), 2), np.zeros(200, int)], 2)
    stop = (1 + history / 1000) * np.tile([1, 2], 2200)
    y = sf.outcome(stop, np.tile([0, 1], 2200), entry=stop - 1, subject=np.arange(4400) // 2)
    outcome = Outcome.parse(y)
    folds = pd.Series(assign_folds(find_groups(np.zeros((4400, 1)), outcome), outcome, 5, generator))
    assert set(folds[history == 0]) == set(range(5))
    assert folds.groupby(history).nunique().iloc[1:].max() == 1


def test_bins_outlast_the_high_penalty_and_find_stripes_whose_effect_turns_round():
    generator = np.random.default_rng(0)
    X, wait = generator.random((20_000, 2)), generator.exponential(size=20_000)
    striped = X[:, 0] * 8 % 1 < 0.5
    early = np.where(striped, 0.55, 0.25)
    time = np.where(wait < early, wait / early, 1 + (wait - early) / (0.8 - early))
    model = sf.FlowSurvival(**SETTINGS).fit(X, sf.outcome(np.minimum(time, 2), time < 2))
    found = model.predict_distribution(X[:500]).cumulative_hazard([1.0])[:, 0]
    # The truth is 0.3, which the bins' ramps blur. A fit without bins finds nothing.
    assert 0.12 < found[striped[:500]].mean() - found[~striped[:500]].mean() < 0.35


def budget(rows, **settings):
    return Budget(rows, rows // 2, check_settings(sf.FlowSurvival(**settings).get_params()))


def test_the_network_grows_without_a_jump_and_obeys_settings():
    sizes = np.array([(b.layers[0], b.bins) for b in map(budget, (1.2 ** np.arange(25, 80)).astype(int))])
    assert np.all((np.diff(sizes, axis=0) >= 0) & (np.diff(sizes, axis=0) <= [16, 8]))
    assert np.all(sizes[0] < sizes[-1])
    less, more = (budget(10**5, effort=effort) for effort in (0.25, 4))
    assert less.members < more.members and less.layers < more.layers
    own = budget(10**6, hidden=(32, 32), members=3)
    assert (own.layers, own.bins, own.members) == ((32, 32), 0, 3)


def test_half_the_batch_takes_twice_the_steps_to_the_same_point():
    own, folds = budget(200_000), np.arange(1000) % 5
    whole, half = (
        Schedule.of(own, Batches(None, SimpleNamespace(cause=folds), np.ones(1000), folds, 5, size, 0), 1)
        for size in (own.batch_size, own.batch_size // 2)
    )
    assert 3 < whole.penalty_at(120, 3000) == pytest.approx(half.penalty_at(240, 3000))
    assert half.patience == 2 * whole.patience


def batches_of(cause, weights, size, **settings):
    """For one member that holds nothing out."""
    return Batches(
        None, SimpleNamespace(cause=cause), weights, np.full(len(cause), -1), 1, size, 0, **settings
    )


@pytest.mark.parametrize("size", [64, 1024])
def test_a_larger_batch_keeps_the_mean_and_the_noise_of_the_default(size):
    values = np.random.default_rng(0).normal(size=20_000)
    batches = batches_of(np.zeros(20_000, int), np.ones(20_000), size, as_noisy_as=64)
    rows, share = batches.training(0, 2000)
    assert share.sum(axis=2).mean() == pytest.approx(1, abs=0.02)
    assert (values[rows] * share).sum(axis=2).var() == pytest.approx(1 / 64, rel=0.15)


def test_a_heavy_row_drawn_in_parts_keeps_its_weight():
    weights = np.r_[100.0, np.ones(999)]
    batches = batches_of(np.zeros(1000, int), weights, 2, heaviest=4.0)
    rows, share = batches.training(0, 511)  # one epoch: the heavy row has 23 parts
    totals = np.bincount(rows.ravel(), (weights[rows] * share).ravel())
    np.testing.assert_allclose(totals / totals[1], weights)


def test_the_events_of_a_rare_cause_are_drawn_more_often_and_keep_their_weight():
    cause = np.repeat([1, 0, -1], [5, 200, 795])
    rows, share = batches_of(cause, np.ones(1000), 5, least_share=0.05).training(0, 209)  # one epoch
    np.testing.assert_array_equal(np.bincount(rows.ravel()), np.where(cause == 1, 10, 1))
    np.testing.assert_allclose(np.bincount(rows.ravel(), share.ravel()), 209 / 1000)


def test_a_scarce_cause_stays_log_linear_while_a_common_one_bends():
    generator = np.random.default_rng(0)
    X, _, _ = bands(10_000, 0)
    X = X[["age"]].assign(debt=generator.normal(size=len(X)))
    rates = np.exp([0.7 * np.sign(np.sin(np.pi * X.age / 5)), 0.7 * X.debt - 4.5])
    lives = generator.exponential(1 / rates)
    cause = np.where(lives.min(axis=0) < 2, 1 + lives.argmin(axis=0), 0)
    model = sf.FlowSurvival(**SETTINGS).fit(X, sf.outcome(lives.min(axis=0).clip(max=2), cause=cause))
    d = model.predict_distribution(X[:1000])
    common, scarce = (np.log(part.cumulative_hazard([0.5])[:, 0]) for part in d.cause_specific())
    assert np.corrcoef(common, np.log(rates[0, :1000]))[0, 1] > 0.8
    slope, level = np.polyfit(X.debt[:1000], scarce, 1)
    assert slope == pytest.approx(0.7, abs=0.3)  # three standard errors, with about 110 events
    assert np.std(scarce - level - slope * X.debt[:1000]) < 0.25
