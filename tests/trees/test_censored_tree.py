import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor
from sksurv.nonparametric import kaplan_meier_estimator

import survflow as sf
from survflow.trees import CensoredForest, CensoredTree, GradientGuidedForest


def smooth_data(rows=400, missing=0.0):
    generator = np.random.default_rng(0)
    X = generator.random((rows, 4)).astype(np.float32).astype(float)
    y = np.sin(6 * X[:, 0]) + X[:, 1] * X[:, 2] + generator.normal(0, 0.3, rows)
    X[generator.random(X.shape) < missing * 2 * (y > 0)[:, None]] = np.nan
    return X, y, generator.exponential(size=rows)


def two_groups(rows=3000, seed=0):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame({"size": generator.random(rows), "noise": generator.random(rows)})
    time, limit = generator.gamma(4, np.where(X["size"] > 0.5, 1.0, 0.25)), generator.exponential(6, rows)
    return X, sf.outcome(np.minimum(time, limit), time <= limit), time


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_splits_and_pruning_path_match_scikit_learn(missing):
    X, y, weights = smooth_data(missing=missing)
    ours = CensoredTree(prune=None, min_samples_leaf=8).fit(X, y, weights)
    theirs = DecisionTreeRegressor(min_samples_leaf=8, random_state=0).fit(X, y, weights)
    assert ours.predict(X) == pytest.approx(theirs.predict(X))
    assert ours.feature_importances_ == pytest.approx(theirs.feature_importances_)
    cuts = ours.tree_.nodes["threshold"][ours.tree_.nodes["left"] > 0]
    assert np.sort(cuts) == pytest.approx(np.sort(theirs.tree_.threshold[theirs.tree_.feature >= 0]))

    path, expected = ours.pruning_path(), theirs.cost_complexity_pruning_path(X, y, weights)
    assert path["alpha"].to_numpy() == pytest.approx(expected.ccp_alphas)
    assert path["loss"].to_numpy() == pytest.approx(expected.impurities)
    ours.set_params(prune=0.004).fit(X, y, weights)
    theirs.set_params(ccp_alpha=0.004).fit(X, y, weights)
    assert ours.n_leaves_ == theirs.get_n_leaves()
    assert ours.predict(X) == pytest.approx(theirs.predict(X))


def test_the_held_out_loss_is_that_of_refitted_trees():
    X, y, weights = smooth_data(40)
    path = CensoredTree(folds=40, min_samples_leaf=5).fit(X, y, weights).pruning_path()
    for row in (1, len(path) - 2):
        peer = DecisionTreeRegressor(
            min_samples_leaf=5, ccp_alpha=np.sqrt(path.alpha[row] * path.alpha[row + 1])
        )
        guesses = [peer.fit(X[kept], y[kept], weights[kept]).predict(X[~kept])[0] for kept in np.eye(40) == 0]
        assert path.held_out_loss[row] == pytest.approx(np.average((y - guesses) ** 2, weights=weights))


def test_a_categorical_split_is_the_best_of_all_subsets():
    generator = np.random.default_rng(1)
    code = generator.integers(7, size=300)
    y, weights = generator.normal(size=7)[code] + generator.normal(size=300), generator.exponential(size=300)
    X = pd.DataFrame({"grade": np.array([*"ABCDEF", None])[code]})
    tree = CensoredTree(prune=None, max_depth=1).fit(X, y, weights)

    def loss(rows):
        return weights[rows] @ (y[rows] - np.average(y[rows], weights=weights[rows])) ** 2

    subsets = [np.isin(code, chosen) for k in (1, 2, 3) for chosen in itertools.combinations(range(7), k)]
    assert weights @ (y - tree.predict(X)) ** 2 == pytest.approx(min(loss(s) + loss(~s) for s in subsets))
    with pytest.warns(sf.SurvflowWarning, match="not seen in training"):
        assert tree.apply(pd.DataFrame({"grade": ["Z"]})) == tree.leaf_table()["rows"].argmax()


def test_rules_read_as_the_truth():
    X = pd.DataFrame(itertools.product([1.0, 2.0, 3.0, np.nan], "ABC"), columns=["age", "grade"])
    y = np.select([X.age == 1, X.age == 2], [0, 50 + 4 * (X.grade == "B")], 80)
    tree = CensoredTree(prune=None, min_samples_leaf=1).fit(X, y)
    assert tree.rules().splitlines() == [
        "all rows: mean 52.83, share 100.0%",
        "    age <= 1.5: mean 0, share 25.0%  [leaf 0]",
        "    (age > 1.5 or missing): mean 70.44, share 75.0%",
        "        1.5 < age <= 2.5: mean 51.33, share 25.0%",
        "            grade in {B}: mean 54, share 8.3%  [leaf 1]",
        "            grade in {A, C}: mean 50, share 16.7%  [leaf 2]",
        "        (age > 2.5 or missing): mean 80, share 50.0%  [leaf 3]",
    ]
    table = tree.leaf_table()
    assert table.rule[1] == "1.5 < age <= 2.5 and grade in {B}"
    assert table.prediction[tree.apply(X)].tolist() == y.tolist()


def test_the_root_is_the_kaplan_meier_mean_with_ties():
    time, event = [1.0, 2, 2, 2, 3, 4, 4, 6], np.array([1, 1, 0, 1, 0, 1, 0, 1], bool)
    times, survival = kaplan_meier_estimator(event, time)
    for horizon in (None, 3.5):
        area = np.r_[1, survival[:-1]] @ np.diff(np.minimum(np.r_[0, times], horizon or np.inf))
        tree = CensoredTree(horizon=horizon).fit(np.zeros((8, 1)), sf.outcome(time, event))
        assert tree.predict([[0.0]]) == pytest.approx(area)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (CensoredTree(), [1, 4]),
        (CensoredTree(prune="test"), [1, 4]),
        (CensoredTree(quantile=0.5), [0.918, 3.672]),
        (CensoredForest(20, min_samples_leaf=150, random_state=0), [1, 4]),
    ],
)
def test_two_groups_are_recovered_under_censoring(model, truth):
    leaves = [getattr(model.fit(*two_groups(seed=seed)[:2]), "n_leaves_", 2) for seed in range(2, 7)]
    X, y, _ = two_groups()
    predicted = model.fit(X, y).predict(X)
    assert [predicted[X["size"] < 0.45].mean(), predicted[X["size"] > 0.55].mean()] == pytest.approx(
        truth, rel=0.06
    )
    assert np.median(leaves) <= 3
    assert model.score(*two_groups(seed=1)[:2]) > 0.3


def test_beran_weights_undo_censoring_that_depends_on_a_covariate():
    generator = np.random.default_rng(2)
    X, means = generator.integers(2, size=(2000, 1)), []
    for _ in range(12):
        time, limit = generator.gamma(4, 0.5, 2000), generator.exponential(np.where(X[:, 0], 1.5, 50))
        y = sf.outcome(np.minimum(time, limit), time <= limit)
        trees = (CensoredTree(censoring=model, prune=None) for model in (sf.censoring.Beran(0.2), None))
        means.append([tree.fit(X, y).predict([[0], [1]]) for tree in trees])
    errors = np.abs(np.mean(means, axis=0) - 2).max(axis=1)
    assert errors[0] < 0.12 < 0.2 < errors[1]


def test_an_amount_is_explained_by_its_duration():
    X, y, time = two_groups()
    amount = np.where(y["event"], 100 + 900 * (time > 3), np.nan)
    tree = CensoredTree(use_duration=True).fit(X, y, amount=amount)
    assert tree.predict(X[:2], duration=[1, 5]).tolist() == [100, 1000]
    assert tree.leaf_table().rule[0].startswith("duration <= ")
    assert tree.score(X, y, amount=amount) == 1
    with pytest.raises(sf.InputError, match="Pass duration"):
        tree.predict(X)
    with pytest.raises(sf.InputError, match="amount is missing in row"):
        tree.fit(X, y, amount=amount * np.nan)


@pytest.mark.parametrize("censored", [False, True])
def test_guidance_finds_the_few_columns_that_matter(censored):
    generator = np.random.default_rng(3)
    X = generator.normal(size=(600, 30))
    truth = 10 + 2 * X[:, 0] - X[:, 1]
    y, limit = truth + generator.normal(0, 0.3, 600), generator.uniform(0, 40, 600)
    y = sf.outcome(np.minimum(y, limit), y <= limit) if censored else y
    settings = {"max_features": 2, "min_samples_leaf": 5, "random_state": 0}
    forests = GradientGuidedForest(30, k=128, alpha=0.1, **settings), CensoredForest(30, **settings)
    guided, plain = (np.mean((f.fit(X[:300], y[:300]).predict(X[300:]) - truth[300:]) ** 2) for f in forests)
    assert guided < plain / 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prune": "cross"}, "prune must be one of"),
        ({"prune": -1}, "prune, unless"),
        ({"folds": 1}, "folds must be"),
        ({"quantile": 1}, "quantile must be"),
        ({"min_samples_leaf": 0}, "min_samples_leaf must be"),
        ({"use_duration": True}, "Pass amount"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(sf.InputError, match=message):
        CensoredTree(**settings).fit(*smooth_data(30)[:2])


def test_delayed_entry_is_refused():
    with pytest.raises(sf.InputError, match="CensoredTree cannot handle delayed entry"):
        CensoredTree().fit([[0], [1]], sf.outcome([2, 3], [1, 1], entry=[1, 1]))
