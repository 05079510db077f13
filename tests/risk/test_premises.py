"""Staging, discounting, reversion, correlation and frozen covariates, against closed forms."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.hazards import WeibullLaw
from survflow.risk import Book, Scenario, expected_credit_loss, read_scenarios, stress

pytestmark = pytest.mark.filterwarnings("ignore::survflow.ExtrapolationWarning")


class Ageing:
    """The cumulative hazard is (age / 300) ** shape, times exp(u / 4)."""

    def __init__(self, shape):
        self.shape = shape

    def predict_distribution(self, X):
        return WeibullLaw(np.log(300) - X["u"].to_numpy(float) / 4 / self.shape, self.shape, np.inf)


def book_of(age, **settings):
    return Book(pd.DataFrame({"u": 0.0, "age": age}), 1000, 0.5, age="age", term=120, year=12, **settings)


def test_the_first_years_pd_scales_the_curve_and_ageing_alone_moves_no_loan():
    ages, first = np.array([0.0, 12, 36, 100]), -np.expm1(-((12 / 300) ** 1.6))
    for factor, stage in ((1, 1), (0.6, 1), (0.4, 2)):
        loans = expected_credit_loss(
            Ageing(1.6), book_of(ages), origination_pd=1 - (1 - first) ** factor
        ).loans
        truth = -np.expm1(-factor * ((120 / 300) ** 1.6 - (ages / 300) ** 1.6))
        np.testing.assert_allclose(loans["origination_lifetime_pd"], truth, rtol=1e-9)
        assert set(loans["stage"]) == {stage}


def test_a_slump_after_the_first_year_moves_a_loan_to_stage_2():
    late = Scenario("late", times=[0, 12], shift={"u": [0, 4]})
    loan = expected_credit_loss(Ageing(1), book_of([0.0]), late, origination_pd=-np.expm1(-0.04)).loans.iloc[
        0
    ]
    assert loan["twelve_month_pd"] == pytest.approx(-np.expm1(-0.04)) and loan["stage"] == 2


def test_a_provision_is_discounted_at_the_loans_effective_rate():
    own, given = (
        expected_credit_loss(Ageing(1), book_of([0.0], interest_rate=0.12, discount_rate=rate)).loans[
            "lifetime"
        ][0]
        for rate in (None, 1.01**12 - 1)
    )
    assert own == pytest.approx(given, rel=1e-12)


def test_after_a_table_ends_the_economy_goes_back_to_its_long_run():
    past = pd.DataFrame({"Date": pd.period_range("2005Q1", "2024Q4", freq="Q"), "u": [0.0, 2] * 40})
    table = pd.DataFrame({"Date": ["2025 Q1", "2025 Q2"], "u": [3.0, 5]})
    for years in (0, 1, 3):
        scenarios = read_scenarios(table, ["u"], history=past, reversion_years=years)
        found = expected_credit_loss(Ageing(1), book_of([0.0]), scenarios).loans["lifetime_pd"][0]
        path = np.interp(months := (np.arange(12_000) + 0.5) / 100, [6, 6 + 12 * years + 1e-9], [5, 1])
        hazard = np.exp(np.where(months < 3, 3, path) / 4) / 300
        assert found == pytest.approx(-np.expm1(-hazard.mean() * 120), rel=5e-4)


def test_without_a_history_the_long_run_is_the_training_mean(weibull, history, loans):
    scenarios = read_scenarios(pd.DataFrame({"Date": ["2025 Q1"], "jobless": [9.0]}), model=weibull)
    (ran,) = expected_credit_loss(weibull, Book(loans, 1, 1, term=60, year=12), scenarios).scenarios
    assert ran.long_run["jobless"] == pytest.approx(history[0]["jobless"].mean())
    assert "back to the long run" in ran.describe()


@pytest.mark.parametrize("strata", [None, "site"])
def test_coxs_hazard_goes_on_after_its_last_event(strata):
    rng = np.random.default_rng(0)
    X, time = pd.DataFrame({"x": rng.normal(size=8000), "site": ["a", "b"] * 4000}), rng.exponential(50, 8000)
    model = sf.hazards.Cox(strata=strata).fit(X, sf.outcome(np.minimum(time, 24), time < 24))
    book = Book(X[:2].assign(x=0.0), 1, 1, age=[10, 40], term=80, year=12)
    np.testing.assert_allclose(
        expected_credit_loss(model, book).loans["lifetime_pd"], -np.expm1([-1.4, -0.8]), rtol=0.1
    )
    defaults = stress(model, book, [], 40, levels=0.5, n=100).summary["expected_defaults"][0]
    assert defaults == pytest.approx(-2 * np.expm1(-0.8), rel=0.1)


def test_defaults_are_correlated_as_basel_says_for_each_loans_class():
    classes, chance = ["Mortgage", "retail", "corporate"], -np.expm1(-0.04)
    book = Book(pd.DataFrame({"u": 0.0, "kind": classes}), 1, 1, year=12, asset_class="kind")
    test = stress(Ageing(1), book, [], 12, levels=0.5, n=100)
    wanted = [sf.risk.basel_correlation(chance, asset_class=name.lower()) for name in classes]
    np.testing.assert_allclose(test.correlation, wanted)
    capital = sum(sf.risk.basel_capital(chance, 1, asset_class=name.lower()) for name in classes)
    assert test.summary["capital"][0] == pytest.approx(capital) and "Basel's" in repr(test)
    with pytest.raises(sf.InputError, match="Basel's correlation needs year"):
        stress(Ageing(1), dataclasses.replace(book, year=None), [], 12)


def arrears_panel(danger):
    """Late loans default at `danger` a month, and current ones at 0.1%. A score drifts a little."""
    rng, rows = np.random.default_rng(0), []
    late, alive, score = np.zeros(2000, bool), np.ones(2000, bool), rng.normal(size=2000)
    for month in range(1, 37):
        default = rng.random(2000) < np.where(late, danger, 0.001) * np.exp(score / 4)
        rows.append(
            pd.DataFrame(
                {"loan": range(2000), "month": month, "late": late * 1.0, "score": score, "default": default}
            )[alive]
        )
        alive &= ~default
        late, score = rng.random(2000) < np.where(late, 0.5, 0.03), score + rng.normal(0, 0.1, 2000)
    rows = pd.concat(rows, ignore_index=True).assign(opened=0)
    return sf.io.read_panel(rows, subject="loan", period="month", origination="opened", event="default")


def test_a_covariate_that_cannot_be_frozen_is_refused_unless_it_has_a_path_or_is_held(tmp_path):
    with pytest.warns(sf.SurvflowWarning, match="Holding 'late' fixed"):
        arrears_panel(0.06).fit(sf.hazards.Weibull()).save(tmp_path / "m.sf")
    model = sf.load(tmp_path / "m.sf")
    book = Book(pd.DataFrame({"late": [0.0], "score": 0.0}), 1, 1, age=5, term=30, year=12)
    for run in (expected_credit_loss, lambda model, book: stress(model, book, [], 12)):
        with pytest.raises(sf.InputError, match=r"So 'late' cannot stay .* states .* path .* hold"):
            run(model, book)
    with pytest.warns(sf.SurvflowWarning, match="all the same"):
        held = expected_credit_loss(model, dataclasses.replace(book, hold="late")).loans["lifetime"][0]
    path = Scenario("slips", times=[0, 6], set={"late": [0, 1]})
    assert expected_credit_loss(model, book, path).loans["lifetime"][0] > 10 * held
    assert expected_credit_loss(arrears_panel(0.001).fit(sf.hazards.Weibull()), book).notes == ()
