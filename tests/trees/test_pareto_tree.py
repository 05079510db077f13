import numpy as np
import pandas as pd
import pytest
from scipy.stats import genpareto

import survflow as sf
from survflow.trees import ParetoForest, ParetoTree

LINES = pd.DataFrame({"line": ["fire", "motor"], "noise": 0.5})
SHAPES = np.array([0.8, 0.2])


def losses(rows=20_000):
    generator = np.random.default_rng(0)
    line = generator.integers(2, size=rows)
    X = pd.DataFrame({"line": LINES.line[line].to_numpy(), "noise": generator.random(rows)})
    return X, genpareto.rvs(SHAPES[line], random_state=generator), generator


@pytest.mark.parametrize("capped", [False, True])
@pytest.mark.parametrize(
    "model",
    [ParetoTree(1.0, folds=3), ParetoForest(1.0, n_estimators=8, min_samples_leaf=1000, random_state=0)],
)
def test_shapes_and_quantiles_are_recovered(model, capped):
    X, amount, generator = losses(80_000)
    limit = generator.exponential(15, len(X)) if capped else np.inf
    model.fit(X, sf.outcome(np.minimum(amount, limit), amount < limit))
    assert model.tail_index(LINES) == pytest.approx(SHAPES, abs=0.08)
    assert model.tail_scale(LINES) == pytest.approx(1 + SHAPES, rel=0.1)
    assert model.exceedance(LINES) == pytest.approx(genpareto.sf(1, SHAPES), abs=0.02)
    probs = [0.3, 0.9, 0.99]
    assert model.quantile(LINES, probs) == pytest.approx(genpareto.ppf(probs, SHAPES[:, None]), rel=0.15)


def test_the_leaf_table_and_the_score():
    X, amount, _ = losses(6000)
    tree = ParetoTree(shrinkage=0, max_depth=1).fit(X, amount)
    assert tree.threshold_ == np.sort(amount)[5399]
    over, total = amount > tree.threshold_, 0
    for leaf, row in tree.leaf_table().iterrows():
        excess = amount[over & (tree.apply(X) == leaf)] - tree.threshold_
        shape, _, scale = genpareto.fit(excess, floc=0)
        law = genpareto(shape, scale=scale)
        median = np.quantile(excess, 0.5, method="inverted_cdf")
        expected = [len(excess), shape, scale, median, law.median(), excess.mean(), law.mean()]
        assert row.drop(["rule", "share"]).tolist() == pytest.approx(expected, rel=2e-3)
        total += law.logpdf(excess).sum()
    assert tree.n_leaves_ == 2
    assert tree.score(X, amount) == pytest.approx(total / over.sum())


def test_one_tail_is_left_whole_in_any_unit():
    generator = np.random.default_rng(1)
    X, amount = generator.random((5000, 3)), generator.pareto(2, 5000)
    small, large = ParetoTree().fit(X, amount * 1e-9), ParetoTree().fit(X, amount * 1e12)
    assert small.n_leaves_ == large.n_leaves_ == 1
    assert small.tail_index(X[:1]) == pytest.approx(large.tail_index(X[:1]), abs=1e-5)


def test_too_high_a_threshold_says_so():
    with pytest.raises(sf.InputError, match=r"Only 0 uncensored values .* Lower the threshold"):
        ParetoTree(1e9).fit(*losses(100)[:2])
