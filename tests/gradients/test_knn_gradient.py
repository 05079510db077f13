import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.linear_model import Lasso

import survflow as sf
from survflow.gradients import _kernels, knn_gradient, local_lasso


def design(rows, columns, noise=0.1, seed=0):
    generator = np.random.default_rng(seed)
    X = generator.normal(size=(rows, columns))
    return X, np.sin(X[:, 0]) + 2 * X[:, 1] - X[:, 2] + noise * generator.normal(size=rows)


def sklearn_planes(X, y, at, k, alpha, metric="chebyshev", weights=None):
    weights = np.ones(len(X)) if weights is None else weights
    planes = []
    for point, near in zip(at, np.argsort(cdist(at, X, metric), axis=1)[:, :k], strict=True):
        # scikit-learn rescales the weights to a mean of 1.
        lasso = Lasso(alpha / weights[near].mean(), tol=1e-12, max_iter=10**6)
        lasso.fit(X[near] - point, y[near], weights[near])
        planes.append([lasso.intercept_, *lasso.coef_])
    return np.array(planes)


@pytest.mark.parametrize(
    ("rows", "columns", "k", "alpha"),
    [
        (256, 5, 32, 0.02),
        (256, 40, 16, 0.01),
        (256, 300, 30, 0.02),
        (256, 300, 128, 0.003),
        (900, 300, 30, 0.1),
    ],
)
def test_the_lasso_matches_scikit_learn(rows, columns, k, alpha):
    X, y = design(rows, columns)
    weights, at = np.random.default_rng(1).exponential(size=rows), X[:6] + 0.1
    for norm, metric in [("max", "chebyshev"), ("euclidean", "euclidean")]:
        found = knn_gradient(X, y, at, k, alpha, False, norm=norm, sample_weight=weights, return_value=True)
        expected = sklearn_planes(X, y, at, k, alpha, metric, weights)
        np.testing.assert_allclose(np.column_stack(found), expected, atol=1e-4)


def test_standardised_gradients_come_back_in_own_units():
    X, y = design(256, 5)
    units = np.array([1e-6, 1, 1e9, 3, 7])
    standard = X / X.std(axis=0)
    expected = sklearn_planes(standard, y, standard[:6], 32, 0.02)[:, 1:] / X.std(axis=0)
    moved = (X + 1e4) * units
    np.testing.assert_allclose(knn_gradient(moved, y + 1e6, moved[:6], 32, 0.02) * units, expected, atol=1e-4)


def test_duplicate_rows_and_columns_reach_the_least_objective():
    generator = np.random.default_rng(0)
    offsets = generator.integers(2, size=(40, 8, 6)).repeat(2, axis=1).repeat(2, axis=2).astype(float)
    y = generator.integers(3, size=(40, 16)).astype(float)
    values, slopes = local_lasso(offsets, y, np.ones_like(y), 0.01)
    for x, target, value, slope in zip(offsets, y, np.asarray(values), np.asarray(slopes), strict=True):
        peer = Lasso(0.01, tol=1e-12, max_iter=10**6).fit(x, target)
        least = np.mean((target - peer.predict(x)) ** 2) / 2 + 0.01 * np.abs(peer.coef_).sum()
        ours = np.mean((target - value - x @ slope) ** 2) / 2 + 0.01 * np.abs(slope).sum()
        assert ours == pytest.approx(least, abs=1e-6)


def test_a_neighbourhood_of_one_repeated_point_is_flat():
    X, y = design(8, 5)
    value, gradient = knn_gradient(X.repeat(32, axis=0), y.repeat(32), X, 32, 0.0, return_value=True)
    assert not gradient.any()
    np.testing.assert_allclose(value, y, atol=1e-6)


@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-3), (0.1, 0.03)])
def test_a_linear_truth_is_recovered(noise, tolerance):
    X, _ = design(256, 5)
    slopes = np.array([1, -2, 0, 0.5, 0])
    y = X @ slopes + np.random.default_rng(1).normal(0, noise, len(X))
    np.testing.assert_allclose(knn_gradient(X, y, X[:20]), np.tile(slopes, (20, 1)), atol=tolerance)


def test_the_error_falls_with_the_sample_size():
    at = np.random.default_rng(1).uniform(-1, 1, (50, 5))
    truth = np.c_[np.cos(at[:, 0]), np.tile([2, -1, 0, 0], (50, 1))]
    errors = [np.mean((knn_gradient(*design(rows, 5), at) - truth) ** 2) for rows in (256, 4096)]
    assert errors[1] < errors[0] / 2
    assert errors[1] < 0.003


def test_k_is_larger_where_the_function_is_flat():
    ratios = []
    for seed in range(5):
        generator = np.random.default_rng(seed)
        X = generator.uniform(-1, 1, (1000, 1))
        y = np.where(X[:, 0] > 0, np.sin(20 * X[:, 0]), 0) + generator.normal(0, 0.2, 1000)
        selector = sf.gradients.GradientSelector().fit(X, y)
        place = X[selector.points_, 0]
        ratios.append(np.median(selector.k_[place < -0.5]) / np.median(selector.k_[place > 0.5]))
    assert np.median(ratios) >= 4


def test_a_binary_column_has_a_slope_though_neighbours_share_its_value():
    generator = np.random.default_rng(0)
    X = np.c_[generator.uniform(-1, 1, (1000, 2)), generator.integers(2, size=1000)]
    gradient = knn_gradient(X, np.sin(2 * X[:, 0]) + 0.5 * X[:, 2], X[:20])
    np.testing.assert_allclose(gradient[:, 2], 0.5, atol=0.05)


def test_censoring_weights_undo_the_bias():
    generator = np.random.default_rng(0)
    X = generator.uniform(size=(4096, 1))
    time, censor = 1 + 2 * X[:, 0] + generator.uniform(-1, 1, 4096), generator.uniform(0, 5, 4096)
    y = sf.outcome(np.minimum(time, censor), time <= censor)
    weighted = knn_gradient(X, y, [0.5], 4096, 0.0, censoring=sf.censoring.KaplanMeier())
    assert weighted[0, 0] == pytest.approx(2, abs=0.12)
    assert knn_gradient(X, y["time"], [0.5], 4096, 0.0)[0, 0] < 1.4


@pytest.mark.filterwarnings("error")
def test_follow_up_that_depends_on_a_column_is_reported():
    generator = np.random.default_rng(0)
    vintage, time = generator.uniform(0, 4, (2, 4096))
    y = sf.outcome(np.minimum(time, 5 - vintage), time <= 5 - vintage)
    settings = {"at": [2.0], "k": 4096, "alpha": 0.0, "censoring": sf.censoring.KaplanMeier()}
    with pytest.warns(sf.SurvflowWarning, match="do not balance 'x0'"):
        assert knn_gradient(vintage[:, None], y, **settings) < -0.2
    assert abs(knn_gradient(vintage[:, None], y, horizon=1.0, **settings)) < 0.02


def test_a_neighbourhood_without_weight_is_widened_with_a_warning():
    X = np.arange(256.0)[:, None]
    with pytest.warns(sf.SurvflowWarning, match="At 1 of 2 points, all 16 neighbours"):
        gradient = knn_gradient(X, 3 * X[:, 0], [0, 200], 16, 0.0, sample_weight=X[:, 0] > 20)
    np.testing.assert_allclose(gradient, 3, rtol=1e-4)


def test_tables_are_matched_by_name_and_may_have_gaps():
    X = pd.DataFrame(design(256, 4)[0], columns=list("abcd"))
    y = 2 * X.b - X.c
    X.loc[::9, "a"] = np.nan
    gradient = knn_gradient(X, y, X[list("dcba")].head(2), 32, 0.0)
    np.testing.assert_allclose(gradient, [[0, 2, -1, 0]] * 2, atol=1e-4)


def test_a_poor_approximate_search_is_reported():
    X, y = design(900, 300)
    with pytest.warns(sf.SurvflowWarning, match="approximate search finds only"):
        knn_gradient(X, y, X[:4], 30, 0.1, search="approximate")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k": 21}, "only 20 rows"),
        ({"k": "auto"}, 'k must be "cv" or a number'),
        ({"alpha": -1}, "alpha must be a number"),
        ({"norm": "euclid"}, "Did you mean 'euclidean'"),
        ({"y": np.full(20, np.nan)}, "y is missing"),
        ({"y": np.ones(19)}, "19 values for 20 rows"),
        ({"at": np.ones((1, 2))}, "expecting 3 features"),
        ({"log_time": True}, "log_time is set, but y is plain"),
        ({"y": sf.outcome(np.full(20, 2), True, entry=1)}, "cannot handle delayed entry"),
        ({"X": pd.DataFrame({"grade": ["a", "b"] * 10})}, "'grade' is categorical"),
    ],
)
def test_bad_input_is_refused(change, message):
    X, y = design(20, 3)
    with pytest.raises(sf.InputError, match=message):
        knn_gradient(**{"X": X, "y": y, "at": X, "k": 5, "alpha": 0.1, **change})


def test_the_kernels_export_for_cuda():
    table, members, values = np.ones((64, 9)), np.zeros((8, 3), int), np.ones((8, 3))
    for kernel, arguments in [
        (local_lasso, (np.ones((8, 3, 2)), values, values, 0.1)),
        (_kernels.gather_moments, (table, members, values, values, members)),
        (functools.partial(_kernels.screen, width=4), (table, members, values, values, members, values)),
        (functools.partial(_kernels.screen, width=4), (table[:9], members, values, values, members, values)),
    ]:
        assert jax.export.export(jax.jit(kernel), platforms=["cuda"])(*arguments).platforms == ("cuda",)
