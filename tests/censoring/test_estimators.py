import functools

import jax
import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow import censoring as c
from survflow.censoring import _beran_pass, _learning, _local, _surrogate

pytestmark = pytest.mark.filterwarnings("ignore::survflow.ExtrapolationWarning")

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=300)})
TRUE, LIMIT = np.exp(X.x + RNG.normal(0, 0.3, 300)), RNG.exponential(4.0, 300)
Y = sf.outcome(np.minimum(TRUE, LIMIT), TRUE <= LIMIT)
TIMES = [0.3, 1.0, 3.0]


@pytest.mark.parametrize(
    "model", [c.KaplanMeier(), c.NelsonAalen(), c.AalenJohansen(), c.Beran(), c.KNNBeran()]
)
def test_saved_models_predict_the_same(model, tmp_path):
    model.fit(X, Y).save(tmp_path / "model.sf")
    expected = model.predict_distribution(X[:7]).survival(TIMES)
    assert expected.shape == (7, 3)
    np.testing.assert_array_equal(
        sf.load(tmp_path / "model.sf").predict_distribution(X[:7]).survival(TIMES), expected
    )
    assert model.predict_distribution(X[:0]).survival(TIMES).shape == (0, 3)


@pytest.mark.parametrize(("model", "chosen"), [(c.Beran(), "bandwidth_"), (c.KNNBeran(), "k_")])
def test_cross_validation_smooths_more_when_the_covariate_is_noise(model, chosen):
    rng, medians, ratios = np.random.default_rng(1), [], []
    for _ in range(9):
        x, noise = rng.normal(size=(2, 300, 1))
        true, limit = np.exp(x[:, 0] + rng.normal(0, 0.3, 300)), rng.exponential(4.0, 300)
        y = sf.outcome(np.minimum(true, limit), true <= limit)
        medians.append(model.fit(x, y).predict_distribution([[-1], [0], [1]]).quantile([0.5])[:, 0])
        narrow = getattr(model, chosen)
        ratios.append(getattr(model.fit(noise, y), chosen) / narrow)
    np.testing.assert_allclose(np.log(np.median(medians, axis=0)), [-1, 0, 1], atol=0.25)
    assert np.median(ratios) > 3


def test_neighbours_that_tie_are_all_taken():
    groups = (X > 0).astype(float)
    curve = c.KNNBeran(5).fit(groups, Y).predict_distribution([[1.0]])
    expected = c.KaplanMeier().fit(None, Y[X.x > 0]).predict_distribution()
    np.testing.assert_allclose(curve.survival(TIMES), expected.survival(TIMES))


def test_a_far_query_follows_its_nearest_rows():
    rows = np.repeat([0.0, 1.0], 150)[:, None]
    curve = c.Beran(0.05, standardize=False).fit(rows, Y).predict_distribution([[30.0]])
    expected = c.KaplanMeier().fit(None, Y[150:]).predict_distribution()
    np.testing.assert_allclose(curve.survival(TIMES), expected.survival(TIMES), rtol=1e-5)


def test_curves_made_on_demand_equal_those_held_whole(monkeypatch):
    model = c.Beran(0.5).fit(X, Y)
    whole = model.predict_distribution(X)
    monkeypatch.setattr(_local, "_CURVE_CELLS", 1 << 14)
    lazy = model.predict_distribution(X)
    assert isinstance(lazy, _local.LocalSteps)
    for method, values in [
        ("survival", [1.0]),
        ("hazard", TIMES),
        ("quantile", [0.2]),
        ("mean", 2.0),
        ("sample", 2),
    ]:
        np.testing.assert_allclose(getattr(lazy, method)(values), getattr(whole, method)(values), atol=1e-6)


def test_many_columns_give_the_same_weights():
    wide = np.repeat(X.to_numpy(), 25, axis=1)
    np.testing.assert_allclose(
        c.ipcw_weights(wide, Y, c.Beran(5.0)), c.ipcw_weights(X, Y, c.Beran(1.0)), rtol=1e-4
    )


def test_the_jitted_curves_match_the_estimators():
    cause, weights = np.where(Y["event"], 1 + (X.x > 0), 0), RNG.random(300)
    entry = Y["time"] * (np.arange(300) % 2) / 2
    y = sf.outcome(Y["time"], Y["event"], entry=entry)
    sets = c.risk_sets(y)
    expected = c.AalenJohansen().fit(None, sf.outcome(Y["time"], cause=cause, entry=entry), weights)
    curves = expected.predict_distribution()
    np.testing.assert_allclose(c.kaplan_meier(sets, weights), curves.survival(sets.times)[0], atol=1e-5)
    incidence = c.aalen_johansen(sets, weights, cause == 2)
    np.testing.assert_allclose(incidence, curves.incidence(sets.times, 2)[0], atol=1e-5)
    hazard = c.NelsonAalen().fit(None, y, weights).predict_distribution().cumulative_hazard(sets.times)[0]
    np.testing.assert_allclose(c.nelson_aalen(sets, weights), hazard, rtol=1e-5)


def test_an_emptied_risk_set_is_announced():
    with pytest.warns(sf.SurvflowWarning, match="Nobody at risk outlives time 1"):
        model = c.KaplanMeier().fit(None, sf.outcome([1, 3, 4], True, entry=[0, 2, 2]), [0.1, 0.2, 0.7])
    np.testing.assert_allclose(model.survival_band([0.5, 1]), [[1, 0], [1, 0]], atol=1e-12)


@pytest.mark.parametrize(("late", "estimate"), [(0, "kaplan-meier"), (1, "nelson-aalen")])
def test_a_cards_long_chunks_give_the_same_curves(monkeypatch, late, estimate):
    generator = np.random.default_rng(0)
    points, time = generator.normal(size=(1500, 2)), np.ceil(generator.exponential(9, 1500))
    y = sf.outcome(
        time, generator.random(1500) < 0.7, entry=late * np.floor(time * generator.random(1500) / 2)
    )
    model = c.Beran(0.5, estimate=estimate).fit(points, y)

    def hazards():
        smoother = model._smoother()
        queries = smoother.queries(points[:20], 0.5, np.arange(20))
        return np.c_[
            smoother.steps(queries).cumulative_hazard([1, 5, 12]), smoother.hazard_at(queries, time[:20] % 12)
        ]

    expected = hazards()
    monkeypatch.setattr(_local, "on_accelerator", lambda: True)
    monkeypatch.setattr(_beran_pass, "CARD_CELLS", 512 * 256)  # so that tied events straddle chunks
    monkeypatch.setattr(_beran_pass, "_LEAST_LONG_CHUNK", 32)
    np.testing.assert_allclose(hazards(), expected, rtol=1e-5)
    assert _beran_pass.for_card(model._smoother()._arranged[0], 256).jump.shape[1] > 256


def test_a_network_trains_in_full_precision():
    function, arguments = c.DOCTOR_CASES["neural_regression"].build(np.random.default_rng(0), False)
    program = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_kernels_export_for_cuda():
    smoother = c.Beran(1.0).fit(X, Y)._smoother()
    sweeping = smoother._arranged[0], smoother.queries(np.zeros((8, 1)), 1.0)
    sets, ones, table = c.risk_sets(Y), np.ones(300), np.ones((300, 2))
    linear = [(np.ones((2, 1)), np.ones(1))]
    kernels = [
        (
            functools.partial(
                _beran_pass.local_hazards, _beran_pass.Variant("gaussian", ties=False, central=True)
            ),
            sweeping,
        ),
        (
            functools.partial(_beran_pass.local_hazards, _beran_pass.Variant("biweight", curves=True)),
            sweeping,
        ),
        (_beran_pass.nearest_squared, sweeping),
        (
            functools.partial(_surrogate.kernel_regression, kernel="gaussian"),
            (table.T, ones, ones, ones, ones[:3], table, ones),
        ),
        (c.aalen_johansen, (sets, ones, ones)),
        (c.nelson_aalen, (sets, ones)),
        *[(loss, (ones, ones, ones)) for loss in (c.absolute_loss, c.brier_loss, c.binomial_loss)],
        (c.doubly_robust_loss, (ones, table, table)),
        (functools.partial(_learning.fit_linear, squared=False), (table, ones, ones, 0.0, 0.5)),
        (
            functools.partial(
                _learning.fit_network, key=jax.random.key(0), hidden=(4,), steps=1, squared=True
            ),
            (linear, table, ones, ones, ones, 0.1, 0.5),
        ),
    ]
    for kernel, arguments in kernels:
        assert jax.export.export(jax.jit(kernel), platforms=["cuda"])(*arguments).platforms == ("cuda",)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (c.KaplanMeier(), sf.outcome([1, 2], cause=[1, 2]), "KaplanMeier cannot handle competing risks"),
        (c.Beran(), sf.outcome([1, 2], True, cutoff=3), "Beran cannot handle right truncation"),
        (c.Beran(kernel="gausian"), Y[:2], "Did you mean 'gaussian'"),
        (c.Beran(0), Y[:2], "bandwidth"),
        (c.KNNBeran(3), Y[:2], "only 2 rows"),
    ],
)
def test_refusals(model, y, message):
    with pytest.raises(sf.InputError, match=message):
        model.fit(X[:2], y)


def test_the_shortcuts_of_large_samples_change_nothing(monkeypatch):
    careful = c.ipcw_weights(X, Y, c.Beran(1.0))
    monkeypatch.setattr(_local, "_SMALL", 0)
    np.testing.assert_allclose(c.ipcw_weights(X, Y, c.Beran(1.0)), careful, rtol=1e-5)


@pytest.mark.parametrize("estimate", ["kaplan-meier", "nelson-aalen"])
@pytest.mark.parametrize("late", [False, True])
def test_skipping_late_records_keeps_ties_and_entries(monkeypatch, estimate, late):
    time = np.ceil(4 * Y["time"])  # groups of ties that span several chunks
    y = sf.outcome(time, Y["event"], entry=late * np.floor(time * np.linspace(0, 0.9, len(time))))
    model, times = c.Beran(1.0, estimate=estimate).fit(X, y), np.resize(np.arange(12.0), (len(X), 1))
    whole_curves = model.predict_distribution(X).survival(times)
    for name, value in {"_SMALL": 0, "_CURVE_CELLS": 1, "_QUERIES": 16}.items():
        monkeypatch.setattr(_local, name, value)
    np.testing.assert_allclose(model.predict_distribution(X).survival(times), whole_curves, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-15, 1e25])
def test_extreme_units_need_standardising(unit):
    np.testing.assert_allclose(c.ipcw_weights(X * unit, Y, c.Beran(1.0)), c.ipcw_weights(X, Y, c.Beran(1.0)))
    with pytest.raises(sf.InputError, match="set standardize=True"):
        c.Beran(standardize=False).fit(X * unit, Y)
