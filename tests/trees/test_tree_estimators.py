"""What every tree and forest must do."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator

import survflow as sf
from survflow import trees

MODELS = [
    trees.CensoredTree(censoring=sf.censoring.KaplanMeier()),
    trees.CensoredForest(4, quantile=0.7, random_state=0),
    trees.GradientGuidedForest(4, k=128, alpha=0.1, random_state=0),
    trees.SurvivalForest(4, random_state=0),
    trees.ParetoTree(0.5),
    trees.ParetoForest(0.5, n_estimators=4, random_state=0),
]


def table(rows=400):
    generator = np.random.default_rng(0)
    X = pd.DataFrame({"cost $ a$": generator.random(rows), "grade": generator.choice([*"ABC", None], rows)})
    time = generator.gamma(3, 0.2 + X["cost $ a$"] + (X.grade == "B"))
    X.iloc[::9, 0] = np.nan
    return X, sf.outcome(time, generator.random(rows) < 0.8)


@pytest.mark.parametrize("model", MODELS[1:4] + MODELS[5:], ids=lambda model: type(model).__name__)
def test_threads_change_nothing(model):
    X, y = table()
    alone, together = (clone(model).set_params(n_jobs=n_jobs).fit(X, y).predict(X) for n_jobs in (1, 2))
    np.testing.assert_array_equal(together, alone)


DEPARTURES = {
    "check_complex_data": "refused, in other words",
    "check_n_features_in_after_fitting": "refused, in other words",
    "check_estimators_empty_data_messages": "a table without columns gives the overall estimate",
    "check_supervised_y_2d": "a single column is taken without a warning",
    "check_sample_weight_equivalence_on_dense_data": "leaf sizes, folds and resamples count rows, not weight",
    "check_sample_weight_equivalence_on_sparse_data": "as for dense data",
}


@pytest.mark.parametrize(
    "model",
    [trees.CensoredTree(folds=3, min_samples_leaf=5), trees.CensoredForest(3), trees.ParetoTree(-9.0)],
)
def test_scikit_learns_own_checks(model):
    check_estimator(model, expected_failed_checks=DEPARTURES, on_skip=None)


@pytest.mark.parametrize("model", MODELS[:2] + MODELS[3:], ids=lambda model: type(model).__name__)
def test_a_row_of_no_weight_is_no_row(model):
    X, y = table()
    kept = np.arange(len(X)) % 5 > 0
    expected = clone(model).fit(X[kept], y[kept]).predict(X)
    assert clone(model).fit(X, y, kept).predict(X) == pytest.approx(expected)


CELLS = st.sampled_from([np.nan, -1e300, -1.0, 0.0, 1.0, 1 + 2**-52, 1e300])


@given(
    st.lists(st.tuples(CELLS, st.sampled_from([*"ABCD", None]), st.integers(0, 9)), min_size=1, max_size=60)
)
def test_rules_send_each_training_row_to_the_leaf_it_was_grown_in(rows):
    frame = pd.DataFrame(rows, columns=["number", "level", "y"])
    X = frame[["number", "level"]]
    tree = trees.CensoredTree(prune=None, min_samples_leaf=1).fit(X, frame.y)
    found = frame.y.groupby(tree.apply(X)).agg(["size", "mean"]).to_numpy()
    assert found == pytest.approx(tree.leaf_table()[["rows", "prediction"]].to_numpy())


def test_the_diagram_has_a_box_for_each_node_and_none_overlap():
    tree = trees.CensoredTree(prune=None).fit(*table())
    ax = sf.plots.tree_diagram(tree, max_depth=3)
    ax.figure.canvas.draw()
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    assert len(boxes) == np.sum(tree.tree_.nodes["depth"] <= 3)
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
    plt.close(ax.figure)
