"""Each criterion's best cut, against a search that fits both sides of every cut from scratch."""

import numpy as np
import pytest
from lifelines.statistics import logrank_test
from scipy.stats import CensoredData, genpareto

from survflow.data import Schema
from survflow.trees import Grower, Limits
from survflow.trees._log_rank_criterion import log_rank_criterion
from survflow.trees._pareto_criterion import pareto_criterion, with_prior
from survflow.trees._regression_criteria import quantile_criterion


def stump(x, criterion, weights=None, min_leaf=5):
    X = x[:, None]
    grower = Grower(Schema.learn(X), X, criterion, Limits(min_leaf, max_depth=1))
    return grower.grow(np.ones(len(x)) if weights is None else weights)[0]


def assert_best_cut(tree, x, gain_of, min_leaf=5, tolerance=1e-9):
    sides = [x <= cut for cut in np.unique(x)]
    gains = [gain_of(left) for left in sides if min_leaf <= left.sum() <= len(x) - min_leaf]
    assert tree.nodes["gain"][0] == pytest.approx(max(gains), abs=tolerance)
    assert gain_of(x <= tree.nodes["threshold"][0]) == pytest.approx(max(gains), abs=tolerance)


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_weighted_quantile_loss(level):
    generator = np.random.default_rng(0)
    x, weights = generator.random(90), generator.exponential(size=90)
    y = np.round(generator.exponential(1 + 3 * x), 1)

    def loss(rows):
        errors = y[rows, None] - y[rows]
        return np.min(weights[rows] @ np.maximum(level * errors, (level - 1) * errors))

    tree = stump(x, quantile_criterion(y, level), weights)
    assert_best_cut(tree, x, lambda left: loss(left | ~left) - loss(left) - loss(~left))
    assert tree.values[0, 0] == np.quantile(y, level, weights=weights, method="inverted_cdf")


def test_log_rank_with_ties_and_counts_matches_lifelines():
    generator = np.random.default_rng(1)
    x, counts = generator.integers(12, size=80) * 1.0, generator.integers(1, 4, 80)
    time, event = np.floor(generator.exponential(2 + x / 2)), generator.random(80) < 0.7
    times, events = np.repeat(time, counts), np.repeat(event, counts)

    def statistic(left):
        left = np.repeat(left, counts)
        return logrank_test(times[left], times[~left], events[left], events[~left]).test_statistic

    assert_best_cut(stump(x, log_rank_criterion(time, event, 0 * time, 1.0), counts), x, statistic)


def test_log_rank_with_delayed_entry():
    generator = np.random.default_rng(2)
    x, entry, event = generator.random(70), generator.integers(4, size=70), generator.random(70) < 0.8
    time = entry + np.ceil(generator.exponential(1 + 4 * x))
    grid = np.unique(time[event])[:, None]
    at_risk, dies = (entry < grid) & (grid <= time), (time == grid) & event

    def statistic(left):
        n, d, share = at_risk.sum(1), dies.sum(1), at_risk[:, left].sum(1) / at_risk.sum(1)
        variance = d * share * (1 - share) * (n - d) / np.maximum(n - 1, 1)
        return np.sum(dies[:, left].sum(1) - d * share) ** 2 / variance.sum()

    assert_best_cut(stump(x, log_rank_criterion(time, event, entry, 1.0)), x, statistic)


@pytest.mark.parametrize("limit", [np.inf, 15.0])
def test_pareto_likelihood_matches_scipy(limit):
    generator = np.random.default_rng(3)
    x = generator.integers(5, size=400) * 1.0
    z = np.minimum(genpareto.rvs(0.5 + x / 4, scale=1 + x / 2, random_state=generator), limit)
    event = z < limit

    def fit(rows):
        shape, _, scale = genpareto.fit(
            CensoredData.right_censored(z[rows], ~event[rows]), 0.5, floc=0, scale=1
        )
        law = genpareto(shape, scale=scale)
        return -np.where(event, law.logpdf(z), law.logsf(z))[rows].sum(), scale, shape

    tree, (whole, *parameters) = stump(x, pareto_criterion(z, event, 5)), fit(x >= 0)
    assert tree.values[0] == pytest.approx(parameters, abs=2e-4)
    assert_best_cut(tree, x, lambda left: whole - fit(left)[0] - fit(~left)[0], tolerance=1e-3)


def test_the_scan_and_the_node_fits_agree_under_the_prior():
    generator = np.random.default_rng(4)
    x, weights = generator.random(300), np.ones(300)
    z = genpareto.rvs(0.3 + x, scale=1 + x, random_state=generator)
    plain = pareto_criterion(z, z > 0, 5)
    tree = stump(x, with_prior(plain, weights, 2.0), min_leaf=40)
    loss = tree.nodes["loss"]
    assert tree.nodes["gain"][0] == pytest.approx(loss[0] - loss[1] - loss[2], abs=0.05)
    assert tree.values[0] == pytest.approx(plain.overall_value(weights), rel=1e-5)


def test_a_bounded_tail_gets_the_exponential_fit():
    z = np.random.default_rng(5).random(200)
    assert pareto_criterion(z, z > 0, 5).overall_value(np.ones(200)) == pytest.approx([z.mean(), 0], abs=1e-6)
