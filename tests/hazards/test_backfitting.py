import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import PoissonRegressor

import survflow as sf
from survflow.hazards import SmoothBackfitting, _backfit_step
from survflow.hazards._table import local_linear

GRID = np.linspace(-0.8, 0.8, 17)


def draw(rows, seed=0):
    """The hazard 2t exp(sin(3a) + b / 2)."""
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(generator.uniform(-1, 1, (rows, 2)), columns=["a", "b"])
    time = np.sqrt(generator.exponential(size=rows) / np.exp(np.sin(3 * X.a) + X.b / 2))
    censor = generator.uniform(0, 3, rows)
    return X, sf.outcome(np.minimum(time, censor), time <= censor)


@pytest.fixture(scope="module")
def fitted():
    return SmoothBackfitting().fit(*draw(16_000))


def check_truth(model, X, tolerance=0.12):
    a, b = np.sin(3 * X.a).mean(), X.b.mean() / 2  # the factors are centred on the training rows
    np.testing.assert_allclose(np.log(model.component("a", GRID)), np.sin(3 * GRID) - a, atol=tolerance)
    np.testing.assert_allclose(np.log(model.component(1, GRID)), GRID / 2 - b, atol=tolerance)
    times = np.array([0.5, 0.8, 1.1])
    np.testing.assert_allclose(model.component("time", times), 2 * times * np.exp(a + b), rtol=tolerance)


def test_the_factors_are_recovered(fitted):
    assert fitted.convergence_.converged
    check_truth(fitted, draw(16_000)[0])


def test_the_sweep_solves_the_equations_on_the_full_grid():
    """The paper's system, built without the factoring, on data so coarse that nothing is binned."""
    generator = np.random.default_rng(0)
    X, time = generator.integers(6, size=(200, 2)), generator.integers(2, 7, 200)
    entry, event = generator.integers(2, size=200), generator.random(200) < 0.3 + 0.1 * X[:, 0]
    time[0], entry[0] = 1, 0
    # Heavy weights make the pseudo-events vanish.
    model = SmoothBackfitting(2.5, tol=1e-10).fit(X, sf.outcome(time, event, entry=entry), np.full(200, 1e7))
    kernel = np.maximum(1 - (np.subtract.outer(np.arange(6), np.arange(6)) / 2.5) ** 2, 0)
    trapezoid = kernel * np.array([0.5, 1, 1, 1, 1, 0.5])[:, None]
    in_time, in_x = kernel / kernel.sum(axis=0), trapezoid / trapezoid.sum(axis=0)
    cells = np.arange(6)[:, None]
    events, exposure = (
        np.einsum("ti,ai,bi->tab", in_time @ own, in_x[:, X[:, 0]], in_x[:, X[:, 1]])
        for own in ((cells == time - 1) * event, (cells >= entry) & (cells < time))
    )
    parts = model.component("time", np.arange(6) + 0.5), *(model.component(j, np.arange(6)) for j in (0, 1))
    expected = exposure * np.einsum("t,a,b->tab", *parts)
    for others in itertools.combinations(range(3), 2):
        np.testing.assert_allclose(
            expected.sum(others) / expected.sum(), events.sum(others) / events.sum(), rtol=1e-6
        )


@pytest.mark.parametrize("pilot", ["constant", "linear"])
def test_levels_and_missing_values_match_a_poisson_regression(pilot):
    generator = np.random.default_rng(0)
    X = pd.DataFrame(
        {"grade": generator.choice(["A", "B", None], 200), "flag": generator.choice([1, np.nan], 200)}
    )
    time = generator.exponential(np.where(X.grade == "B", 0.3, 1))
    # One recorded time leaves one time cell, and entry times carry the exposure.
    y = sf.outcome(np.full(200, time.max()), True, entry=time.max() - time)
    model = SmoothBackfitting(1.0, pilot=pilot, tol=1e-10).fit(X, y, np.full(200, 1e7))
    design = pd.get_dummies(X.map(str), drop_first=True)
    peer = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(design, 1 / time, time)
    np.testing.assert_allclose(
        model.predict_distribution(X).hazard([1])[:, 0], peer.predict(design), rtol=1e-6
    )
    with pytest.warns(sf.SurvflowWarning, match="not seen in training"):
        assert model.component("grade", "Z") == 1


def test_delayed_entry_is_allowed_for():
    X, y = draw(24_000)
    entry = np.random.default_rng(1).uniform(0, 0.8, len(y))
    seen = entry < y["time"]
    y = sf.outcome(y["time"][seen], y["event"][seen], entry=entry[seen])
    check_truth(SmoothBackfitting().fit(X[seen], y), X[seen])


def test_start_stop_rows_carry_a_covariate_that_changes():
    generator = np.random.default_rng(0)
    switch, first = generator.exponential(size=(2, 10_000))
    late = np.flatnonzero(first > switch)
    stop = np.r_[np.minimum(first, switch), switch[late] + (first - switch)[late] / 3]
    y = sf.outcome(
        stop,
        np.r_[first <= switch, np.ones(len(late), bool)],
        entry=np.r_[np.zeros(10_000), switch[late]],
        subject=np.r_[np.arange(10_000), late],
    )
    X = pd.DataFrame({"treated": np.arange(len(y)) >= 10_000, "noise": generator.normal(size=len(y))})
    before, after = SmoothBackfitting().fit(X, y).component("treated", [0, 1])
    assert after / before == pytest.approx(3, rel=0.06)


def test_the_local_linear_pilot_is_exact_for_a_linear_hazard():
    nodes = np.arange(8.0)
    offsets = np.subtract.outer(nodes, nodes)
    exposure = np.random.default_rng(0).uniform(0.1, 1, (8, 8))
    hazard = 1 + nodes[:, None] + 2 * nodes
    events, total = local_linear(hazard * exposure, exposure, [(np.exp(-(offsets**2) / 8), offsets)] * 2)
    np.testing.assert_allclose(events / total, hazard, rtol=1e-4)


def test_the_local_linear_pilot_is_less_biased_at_the_edges():
    X, y = draw(16_000)
    ratios = {}
    for pilot in ("constant", "linear"):
        low, high = SmoothBackfitting([0.2, 0.15, 1.0], pilot=pilot).fit(X, y).component("b", [-1, 1])
        ratios[pilot] = np.log(high / low)
    assert ratios["linear"] == pytest.approx(1, abs=0.12)
    assert ratios["constant"] < 0.75
    check_truth(SmoothBackfitting(pilot="linear").fit(X, y), X)


def test_cross_validation_smooths_each_axis_as_it_needs(fitted):
    X, y = draw(16_000)
    again = SmoothBackfitting(fitted.bandwidth_).fit(X, y)
    np.testing.assert_allclose(again.predict(X[:50]), fitted.predict(X[:50]), atol=1e-4)
    noise = SmoothBackfitting().fit(X.assign(b=X.b.to_numpy()[::-1]), y)
    assert np.abs(np.log(noise.component("b", GRID))).max() < 0.03


def test_it_converges_with_many_correlated_columns():
    generator = np.random.default_rng(0)
    X = np.arctan(
        np.sqrt(0.8) * generator.normal(size=(500, 1)) + np.sqrt(0.2) * generator.normal(size=(500, 30))
    )
    y = sf.outcome(generator.exponential(np.exp(-X @ np.tile([-1, 2], 15))), True)
    model = SmoothBackfitting(["25%", *[0.3] * 30]).fit(X, y)
    assert model.convergence_.converged
    assert model.score(X, y) > 0.95


def test_stopping_early_is_reported():
    with pytest.warns(sf.SurvflowWarning, match="did not converge"):
        assert not SmoothBackfitting(0.3, max_iter=2).fit(*draw(200)).convergence_.converged


def test_the_band_is_as_wide_as_the_sampling_spread():
    spread = np.std(
        [np.log(SmoothBackfitting(0.5).fit(*draw(250, seed)).component(1, GRID)) for seed in range(60)],
        axis=0,
    )
    lower, upper = SmoothBackfitting(0.5, resamples=100).fit(*draw(250)).component_band("b", GRID, level=0.9)
    assert np.mean(np.log(upper / lower)) == pytest.approx(2 * 1.645 * spread.mean(), rel=0.2)


def test_the_distribution_is_the_product_of_the_factors(fitted):
    X, _ = draw(3)
    d, times = fitted.predict_distribution(X), np.linspace(0, 2.9, 40_001)
    ratios = fitted.component("a", X.a) * fitted.component("b", X.b)
    hazard = np.outer(ratios, fitted.component("time", times))
    np.testing.assert_allclose(d.hazard(times), hazard)
    np.testing.assert_allclose(d.cumulative_hazard(2.9)[:, 0], np.trapezoid(hazard, times), rtol=1e-3)
    np.testing.assert_allclose(d.survival(d.quantile([0, 0.1, 0.9])), [[1, 0.9, 0.1]] * 3)
    np.testing.assert_allclose(d.mean(2.9), np.trapezoid(d.survival(times), times), rtol=1e-4)
    np.testing.assert_array_equal(d.survival([0, np.inf]), [[1, 0]] * 3)


def test_causes_are_fitted_apart_and_survive_saving(tmp_path):
    X, y = draw(200)
    cause = np.where(y["event"], np.where(X.b > 0, "paid", "default"), "")
    model = SmoothBackfitting(0.5, resamples=3).fit(X, sf.outcome(y["time"], cause=cause))
    alone = SmoothBackfitting(0.5).fit(X, sf.outcome(y["time"], cause == "paid"))
    np.testing.assert_allclose(model.component("b", GRID, cause="paid"), alone.component("b", GRID))
    model.save(tmp_path / "model.sf")
    loaded = sf.load(tmp_path / "model.sf")
    np.testing.assert_array_equal(
        loaded.component_band(0, GRID, cause="paid"), model.component_band(0, GRID, cause="paid")
    )
    np.testing.assert_array_equal(
        *(m.predict_distribution(X).incidence([1], "default") for m in (loaded, model))
    )
    assert loaded.convergence_ == model.convergence_
    with pytest.raises(sf.InputError, match=r"Unknown cause.*Use one of 'default', 'paid'"):
        model.component("a", GRID)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pilot", ["constant", "linear"])
@pytest.mark.parametrize(
    "y",
    [
        sf.outcome([0, 0, 1, 2], [1, 1, 1, 0]),
        sf.outcome([1, 1, 1, 1], [1, 0, 0, 0]),
        sf.outcome([1, 2, 8, 9], True, entry=[0, 0, 7, 7]),
        sf.outcome([1e-9, 1, 1e3, 1e12], True),
    ],
)
def test_odd_data_give_a_finite_likelihood(y, pilot):
    X = np.array([[1, 5], [2, 5], [1e9, 5], [np.nan, 5]])
    assert np.isfinite(SmoothBackfitting(pilot=pilot).fit(X, y).log_likelihood(X, y)).all()


@pytest.mark.parametrize("pilot", ["constant", "linear"])
@pytest.mark.parametrize("bandwidth", ["30%", 1.0])
def test_a_sparse_tail_gives_no_spikes(bandwidth, pilot):
    generator, ranges = np.random.default_rng(0), []
    for _ in range(5):
        X = np.c_[generator.lognormal(0, 1, 200).round(2), np.zeros(200)]
        y = sf.outcome(generator.exponential(1 / np.minimum(X[:, 0], 2)), X[:, 0] < X[:, 0].max())
        model = SmoothBackfitting(["30%", bandwidth, 1], pilot=pilot).fit(X, y)
        ranges.append(np.ptp(np.log(model.component(0, np.linspace(2, X.max(), 100)))))
    assert np.median(ranges) < (0.5 if bandwidth == "30%" else 5)


def test_without_columns_it_smooths_the_hazard():
    time = np.sqrt(np.random.default_rng(0).exponential(size=8000))
    model = SmoothBackfitting().fit(None, sf.outcome(time, True))
    np.testing.assert_allclose(model.component("time", [0.5, 1]), [1, 2], rtol=0.08)


def test_each_factor_gets_a_panel():
    X, y = draw(200)
    model = SmoothBackfitting(0.5, resamples=3).fit(X.assign(b=np.where(X.b > 0, "$x$", "y")), y)
    time, a, b = sf.plots.hazard_factors(model).axes
    assert [ax.get_xlabel() for ax in (time, a, b)] == ["Time", "a", "b"]
    np.testing.assert_allclose(a.lines[1].get_ydata(), model.component("a", a.lines[1].get_xdata()))
    assert len(a.collections) == len(b.collections) == 1
    plt.close("all")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bandwidth": 0}, "bandwidth of 'time' must be a number"),
        ({"bandwidth": "wide"}, 'a share such as "20%"'),
        ({"bandwidth": [1, 2]}, "Give one for each of 'time', 'a', 'b', 'c'"),
        ({"bandwidth": {"tme": 1}}, "Did you mean 'time'"),
        ({"bandwidth": {"c": 1}}, "'c' is categorical"),
        ({"pilot": "linear"}, "the linear pilot takes 2"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    X, y = draw(20)
    with pytest.raises(sf.InputError, match=message):
        SmoothBackfitting(**settings).fit(X.assign(c="level"), y)


def test_what_it_cannot_do_is_refused(fitted):
    with pytest.raises(sf.InputError, match="cannot handle right truncation"):
        SmoothBackfitting().fit(None, sf.outcome([1, 2], True, cutoff=3))
    with pytest.raises(sf.InputError, match="no bootstrap"):
        fitted.component_band("a", GRID)


def test_the_sweep_exports_for_cuda():
    rows = _backfit_step.SweepRows(
        np.zeros((3, 8), int), np.zeros((2, 8), int), np.ones((2, 8)), np.ones(4), np.ones(8)
    )
    time, columns = (
        _backfit_step.Smooth(np.ones((*s, 4, 4)), np.ones((*s, 4)), np.ones((*s, 4))) for s in ((), (3,))
    )
    with jax.enable_x64(True):
        for kernel in (_backfit_step.sweep, _backfit_step.exposures):
            lowered = kernel.trace(rows, time, columns, np.ones(4), np.ones((3, 4))).lower(
                lowering_platforms=("cuda",)
            )
            assert "callback" not in lowered.as_text()
