import functools

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from survflow import InputError
from survflow.core import Neighbours, nearest

METRICS = {"max": "chebyshev", "euclidean": "euclidean"}


@pytest.fixture(autouse=True)
def scan_small_tables_too(monkeypatch):
    monkeypatch.setattr("survflow.core._neighbours._TREE_WORK", 0)
    monkeypatch.setattr("survflow.core._neighbours._TREE_GROWTH", 1000)


@pytest.mark.parametrize("search", ["device", "tree", "auto"])
@pytest.mark.parametrize("norm", METRICS)
@pytest.mark.parametrize("columns", [3, 70])
def test_exact_searches_match_scipy_far_from_the_origin(search, norm, columns):
    points = np.random.default_rng(0).normal(size=(130, columns)) + 1e6
    at = points[:20] + 0.1
    distances, found = Neighbours(points, norm, search).query(at, 5)
    truth = cdist(at, points, METRICS[norm])
    np.testing.assert_array_equal(found, np.argsort(truth, axis=1)[:, :5])
    np.testing.assert_allclose(distances, np.sort(truth, axis=1)[:, :5], rtol=1e-4)


@pytest.mark.parametrize("search", ["device", "tree", "auto", "approximate"])
def test_leaving_a_point_out_keeps_its_duplicates(search):
    points = np.repeat(np.random.default_rng(0).normal(size=(13, 3)), 10, axis=0)
    rows = np.arange(len(points))
    distances, found = Neighbours(points, search=search).query(points, 4, exclude=rows)
    assert not np.any(found == rows[:, None])
    np.testing.assert_array_equal(found // 10, np.tile(rows[:, None] // 10, 4))
    assert not distances.any()


@pytest.mark.parametrize("search", ["device", "tree", "auto"])
@pytest.mark.parametrize("columns", [0, 1])
def test_ties_do_not_follow_the_order_of_the_rows(search, columns):
    found = Neighbours(np.zeros((1000, columns)), search=search).query(np.zeros((1, columns)), 100)[1]
    assert 400 < found.mean() < 600


def test_recall_is_the_share_of_true_neighbours():
    generator = np.random.default_rng(0)
    noise = generator.normal(size=(2000, 100))
    flat = generator.normal(size=(2000, 5)) @ generator.normal(size=(5, 100)) + 0.1 * noise
    recalls = []
    for points in (flat, noise):
        index, at = Neighbours(points[50:], "euclidean", "approximate"), points[:50]
        truth = np.argsort(cdist(at, points[50:]), axis=1)[:, :10]
        shared = np.mean([np.isin(a, b) for a, b in zip(index.query(at, 10)[1], truth, strict=True)])
        assert index.recall(at, 10) == pytest.approx(shared, abs=0.01)
        recalls.append(shared)
    assert recalls[0] > 0.95 > 0.7 > recalls[1]


def test_too_many_neighbours_are_refused():
    with pytest.raises(InputError, match="only 4 rows to be neighbours"):
        Neighbours(np.eye(5)).query(np.eye(5), 5, exclude=np.arange(5))


@pytest.mark.parametrize("norm", METRICS)
def test_the_search_exports_for_cuda(norm):
    kernel = jax.jit(functools.partial(nearest, k=3, norm=norm))
    exported = jax.export.export(kernel, platforms=["cuda"])(np.ones((70, 16)), 16, np.ones((8, 70)))
    assert exported.platforms == ("cuda",)
