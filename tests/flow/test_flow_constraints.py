"""Monotone and linear columns, and the uncertainty of a fit, against simulated truths and Cox's model."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import survflow as sf
from survflow.flow.uncertainty._laplace import Clusters

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")

GRADES = ["low", "middle", "high"]
SIGNS = {"default": {"jobless": 1, "grade": 1}, "prepaid": {"jobless": -1}}


def loans(rows, seed):
    """Against SIGNS, defaults fall again at high joblessness, and are lowest in the middle grade."""
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(generator.normal(size=(rows, 3)), columns=["jobless", "size", "rate"])
    X["rate"], X["region"] = 5 + 2 * X.rate, generator.choice(["north", "south"], rows)
    X["grade"] = pd.Categorical(generator.choice(GRADES, rows), [*GRADES, "worst"], ordered=True)
    level = np.sin(1.5 * X.jobless) - 0.5 * (X.grade == "middle") + 0.2 * X.rate + 0.5 * (X.region == "south")
    default = 60 * (generator.exponential(size=rows) * np.exp(-level + 0.4 * X["size"])) ** (1 / 1.5)
    default = np.where((default > 28) & (default < 36), default / 8 + 30, default)  # a rush, for a warp
    prepaid = 50 * generator.exponential(size=rows) * np.exp(-0.3 * X.jobless)
    time = np.minimum(np.minimum(default, prepaid), 40)
    return X, sf.outcome(
        time, cause=np.select([time == default, time == prepaid], ["default", "prepaid"], "")
    )


@pytest.fixture(scope="module")
def model():
    return sf.FlowSurvival(monotone=SIGNS, linear=["rate", "region"], max_steps=400, random_state=0).fit(
        *loans(6000, 0)
    )


@pytest.fixture(scope="module")
def cured():
    X, y = loans(600, 1)
    y = sf.outcome(np.where(np.abs(y["time"] - 20) < 3, 20.0, y["time"]), y["cause"] == "default")
    flow = sf.FlowSurvival(monotone={"jobless": 1}, cure=True, shared_stage=1.0, members=2, max_steps=100)
    return flow.set_params(random_state=0).fit(X, y)


ROWS, TIMES = loans(8, 2)[0], np.array([1e-3, 1, 9, 20, 34, 39, 80, 500])


def assert_rises(low, high):
    assert np.all(high >= low * (1 - 1e-12))


@settings(max_examples=6)
@given(st.floats(-50, 50), st.floats(1e-6, 20), st.floats(0, 45))
def test_no_sign_is_ever_broken(model, cured, value, step, age):
    low, high = (ROWS.assign(jobless=each) for each in (value, value + step))
    for fitted, cause in ((model, "default"), (cured, 1)):
        questions = [
            lambda X, m=fitted: m.predict_distribution(X).given_survival(age),
            lambda X, m=fitted: m.predict_path(pd.concat([ROWS, X]), np.repeat([0, 5], 8), [*range(8)] * 2),
            lambda X, m=fitted: m.posterior_distributions(X, 2)[1],
        ]
        for question in questions:
            assert_rises(*(question(X).cause_specific()[0].hazard(TIMES) for X in (low, high)))
            below, above = (question(X).incidence(TIMES, cause) for X in (low, high))
            assert np.all(
                above >= below - 1e-5 * (cause != 1) - 1e-12
            )  # the error of an incidence's integral
    prepaid = (model.predict_distribution(X).cause_specific()[1].hazard(TIMES) for X in (high, low))
    assert_rises(*prepaid)


def test_the_fits_have_what_the_signs_must_survive(model, cured):
    assert model.ensemble_.warps[0] is not None and list(cured.masses_) == [20]
    low, high = (
        model.predict_distribution(ROWS.assign(jobless=v)).incidence([9], "default") for v in (-1, 1)
    )
    assert np.all(high > 1.5 * low)


def test_an_ordered_category_keeps_its_order(model):
    low, middle, high = (model.predict_distribution(ROWS.assign(grade=grade)) for grade in GRADES)
    low, middle, high = (d.cause_specific()[0].hazard(TIMES) for d in (low, middle, high))
    assert_rises(low, middle)
    assert np.all(high > 1.1 * middle)
    with pytest.warns(sf.SurvflowWarning, match="'worst' of 'grade' were not seen"):
        unseen = model.predict_distribution(ROWS.assign(grade="worst"))
    np.testing.assert_array_equal(unseen.cause_specific()[0].hazard(TIMES), high)


def test_a_linear_column_has_one_hazard_ratio_that_agrees_with_cox(model):
    X, y = loans(6000, 0)
    table = model.linear_effects().loc["default"]
    cox = (
        sf.hazards.Cox()
        .fit(X.assign(wave=np.sin(1.5 * X.jobless)), y)
        .summary()
        .loc["default"]
        .loc[table.index]
    )
    assert list(table.index) == ["rate", "region=south"]
    assert np.all(np.abs(table.coef - [0.2, 0.5]) < 4 * table.standard_error)
    np.testing.assert_allclose(table.standard_error, cox.standard_error, rtol=0.15)
    near, far = (model.predict_distribution(ROWS.assign(rate=r)).cause_specific()[0] for r in (5, 35))
    np.testing.assert_allclose(
        np.log(far.hazard(TIMES) / near.hazard(TIMES)), 30 * table.coef["rate"], rtol=1e-4
    )


def test_the_module_and_the_gradient_include_the_effects(model):
    d, law = model.predict_distribution(ROWS), model.to_jax()(model.encode(ROWS))
    np.testing.assert_allclose(law.survival(TIMES[:, None]).T, d.survival(TIMES), atol=1e-4)
    up, down = (model.predict_distribution(ROWS.assign(rate=ROWS.rate + h)) for h in (0.01, -0.01))
    slopes = (up.cumulative_hazard([9]) - down.cumulative_hazard([9])) / 0.02
    np.testing.assert_allclose(model.cumulative_hazard_gradient(ROWS, [9])[..., 2], slopes, rtol=0.01)


def test_bad_settings_are_refused_by_name():
    X, y = loans(50, 0)
    for message, bad in {
        "Did you mean 'jobless'": {"monotone": {"jobles": 1}},
        "the sign 2": {"monotone": {"jobless": 2}},
        "must be a dict": {"monotone": ["jobless"]},
        "for the cause 'fraud'": {"monotone": {"fraud": {"jobless": 1}}},
        "have no order": {"monotone": {"region": 1}},
        "does not place the levels 'south'": {"monotone": {"region": ["north"]}},
        "Give 'size' 1 or -1": {"monotone": {"size": [1, 2]}},
        "linear names the column": {"linear": ["age"]},
        "'mixed' have no order": {"monotone": {"mixed": 1}},
        "is constant": {"linear": ["same"]},
    }.items():
        with pytest.raises(sf.InputError, match=message):
            sf.FlowSurvival(**bad).fit(X.assign(same=1, mixed=[0, "3+"] * 25), y)


def test_bands_are_about_as_wide_as_a_right_model_needs_and_widen_beyond_the_data(weibull):
    flow, rows = sf.FlowSurvival(random_state=0).fit(weibull.X, weibull.y), weibull.X[:50]
    low, high = flow.credible_band(rows, [0.5, 1, 2], 0.9)
    curves, cox = (
        flow.predict_distribution(rows).survival([0.5, 1, 2]),
        sf.hazards.Cox().fit(weibull.X, weibull.y),
    )
    assert np.all((low < curves) & (curves < high))
    assert 1 < np.mean(high - low) / np.mean(np.diff(cox.credible_band(rows, [0.5, 1, 2], 0.9), axis=0)) < 3
    widths = np.diff(flow.credible_band(rows[:3].assign(x0=0, x1=0, x2=[0, 2.5, 8]), [1]), axis=0).ravel()
    assert 1.2 * widths[0] < widths[1] < widths[2] / 1.5


@pytest.mark.parametrize("design", ["weights", "subjects"])
def test_errors_are_the_sandwich_under_weights_or_overlapping_rows(weibull, design):
    """In both, the likelihood's curvature alone would give about half of Cox's robust error."""
    X, y, weights = weibull.X[:500], weibull.y[:500], None
    if design == "weights":
        weights = 0.5 + X.x0.to_numpy() ** 2
    else:
        rows = np.repeat(np.arange(500), 4)
        X, y = X.iloc[rows], sf.outcome(y["time"][rows], y["event"][rows], subject=rows)
    flow = sf.FlowSurvival(linear=["x0"], base="gumbel", random_state=0).fit(X, y, weights)
    robust = sf.hazards.Cox(robust=True).fit(X, y, weights).standard_errors_[0]
    assert flow.linear_effects().standard_error.iloc[0] == pytest.approx(robust, rel=0.2)


def test_a_sample_of_rows_gives_the_variance_of_all_subjects():
    generator = np.random.default_rng(0)
    subject = np.repeat(np.arange(20_000), 5)
    scores = (generator.normal(size=20_000)[subject] + generator.normal(size=len(subject)))[:, None]
    kept = generator.random(len(subject)) < 0.3
    clusters = Clusters(subject[kept], np.full(kept.sum(), 0.3), 0.3)
    by_level = clusters.variance_by_level(scores[kept, 0], np.zeros(kept.sum(), int), 1)
    np.testing.assert_allclose([clusters.variance(scores[kept])[0], by_level], 20_000 * 30, rtol=0.06)


def test_a_draw_is_the_same_in_every_call_and_file_and_no_row_is_saved(model, tmp_path):
    model.save(tmp_path / "model.sf")
    first = model.posterior_distributions(ROWS, 3)[2].survival(TIMES)
    for copy in (model, sf.load(tmp_path / "model.sf"), pickle.loads(pickle.dumps(model))):
        again = copy.posterior_distributions(ROWS[3:], 500)[2].survival(TIMES)
        np.testing.assert_allclose(again, first[3:], atol=1e-6)
    with np.load(tmp_path / "model.sf") as arrays:
        assert not any(
            arrays[name].ndim == 2 and len(arrays[name]) == 6000 for name in arrays if name[0].isdigit()
        )


def test_a_model_without_what_bands_need_says_so():
    old = sf.load(Path(__file__).parents[1] / "saved" / "FlowSurvival.sf")
    with pytest.raises(sf.InputError, match=r"earlier survflow.*Fit it again"):
        old.credible_band(np.zeros((1, 3)), [1])
    with pytest.raises(sf.InputError, match="no linear columns"):
        old.linear_effects()
