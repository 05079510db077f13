"""Provisions and stress tests of loans that fall behind and cure."""

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.hazards import Cox, Weibull
from survflow.risk import Book, Scenario, expected_credit_loss, stress

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")

STATES = np.array(["current", "30", "60", "default", "prepaid"])


def matrix(slump=0.0):
    slip = 1 - 0.96 ** np.exp(slump)
    rows = [[0, slip, 0, 0, 0.01], [0.45, 0, 0.3, 0, 0], [0.15, 0, 0, 0.5, 0], [0] * 5, [0] * 5]
    return rows + np.diag(1 - np.sum(rows, axis=1))


def panel(loans, seed=0):
    rng, rows = np.random.default_rng(seed), []
    state, slump = np.zeros(loans, int), rng.integers(2, size=loans)
    for age in range(30):
        chances = np.array([matrix(0), matrix(1)])[slump, state]
        new = np.sum(np.cumsum(chances, axis=1) < rng.random((loans, 1)), axis=1)
        month = {
            "id": np.arange(loans),
            "age": age,
            "slump": slump,
            "state": STATES[state],
            "next": STATES[new],
        }
        rows.append(pd.DataFrame(month)[state < 3])
        state = new
    return pd.concat(rows, ignore_index=True)


def outcome_of(rows):
    entered = rows.next.where(rows.next != rows.state)
    return sf.outcome(rows.age + 1, cause=entered, entry=rows.age, subject=rows.id, state=rows.state)


PANEL = panel(12_000)
LOANS = pd.DataFrame({"status": STATES[:4], "slump": 0, "age": 10})
TERMS = {"age": "age", "term": 34, "year": 12, "state": "status", "arrears": ["30", "60"]}
BOOK = Book(LOANS, 1000, 0.4, **TERMS)


@pytest.fixture(scope="module")
def cox():
    return sf.MultiState(Cox()).fit(PANEL[["slump"]], outcome_of(PANEL))


@pytest.fixture(scope="module")
def with_past():
    rows = PANEL[PANEL.id < 2000]
    return sf.MultiState(Weibull(alpha=1), past=True, clock="state").fit(rows[["slump"]], outcome_of(rows))


def chances(months, slump=0.0):
    return np.linalg.matrix_power(matrix(slump), months)[:4, 3]


def test_provisions_are_the_chains_own_in_every_stage(cox):
    result = expected_credit_loss(cox, BOOK)  # the term is four months past the last that Cox saw
    assert result.loans.stage.tolist() == [1, 2, 2, 3]
    truth = 400 * np.r_[chances(12)[0], chances(24)[1:]]
    np.testing.assert_allclose(result.loans.provision, truth, rtol=0.05)
    process = cox.predict_process(LOANS, state=LOANS.status, age=10)
    np.testing.assert_allclose(result.loans.twelve_month_pd, process.incidence([12], "default")[:, 0], 1e-9)


def test_a_scenario_moves_the_covariates_along_its_path(cox):
    later = Scenario("later", times=[0, 6], set={"slump": [0, 1]})
    truth = (np.linalg.matrix_power(matrix(0), 6) @ np.linalg.matrix_power(matrix(1), 6))[:3, 3].sum()
    summary = stress(cox, BOOK, [later], 12, n=2000, levels=0.9).summary
    np.testing.assert_allclose(summary.expected_defaults, [chances(12)[:3].sum(), truth], rtol=0.05)
    assert summary.defaulted_loss[0] == 400


def test_a_loan_starts_from_its_own_past(with_past):
    rows = PANEL[(PANEL.id < 60) & (PANEL.age < 20)]
    rows = rows[rows.groupby("id").next.transform("last").isin(STATES[:3])]
    today = rows.groupby("id").last().sample(frac=1, random_state=0)
    book = Book(today, 1, 1, age=20, term=32, year=12, state="next", past=outcome_of(rows))
    found = expected_credit_loss(with_past, book).loans.twelve_month_pd
    process = with_past.predict_process(rows[["slump"]], outcome_of(rows), draws=64)
    expected = pd.Series(process.incidence([12], "default")[:, 0], process.subjects)[found.index]
    error = process.simulation_error("incidence", [12], "default").max()
    assert error < 0.02
    np.testing.assert_allclose(found, expected, atol=6 * error)


def test_a_loan_without_a_past_came_by_the_likeliest_route(with_past):
    straight = pd.DataFrame({"id": 0, "age": range(10), "slump": 0, "state": ["current"] * 9 + ["30"]})
    straight["next"] = [*straight.state[1:], "60"]
    known = with_past.predict_process(straight[["slump"]], outcome_of(straight))
    assumed = with_past.predict_process(straight[["slump"]][:1], state="60", age=10)
    np.testing.assert_allclose(assumed.occupation([3]), known.occupation([3]))


def test_arrears_are_a_rise_in_risk_since_origination(cox):
    book = Book(LOANS[:3], 1000, 0.4, **TERMS | {"arrears": ()})
    loans = expected_credit_loss(cox, book, origination_pd=chances(12)[0]).loans
    assert loans.stage.tolist() == [1, 2, 2]
    at_ten = np.linalg.matrix_power(matrix(), 10)[0, :3]
    np.testing.assert_allclose(
        loans.origination_lifetime_pd, at_ten @ chances(24)[:3] / at_ten.sum(), rtol=0.05
    )


def test_cash_flows_follow_an_annuity_with_constant_rates():
    rng = np.random.default_rng(0)
    y = sf.outcome(
        rng.exponential(1 / 0.03, 40_000), cause=rng.choice(["default", "prepaid"], 40_000, p=[1 / 3, 2 / 3])
    )
    book = Book(pd.DataFrame(index=[0]), 1000, 0.4, term=24, interest_rate=0.12, year=12)
    flows = expected_credit_loss(Weibull().fit(None, y), book).cash_flows.query("scenario == 'weighted'")
    repaid = flows[["scheduled_principal", "prepayment", "default"]].sum(axis=1)
    np.testing.assert_allclose(flows.balance - repaid, [*flows.balance[1:], 0], atol=1e-9)
    payment = 1000 * 0.01 / (1 - 1.01**-24)
    paid = payment * np.exp(-0.03 * np.arange(24) - 0.01)
    np.testing.assert_allclose(flows.interest + flows.scheduled_principal, paid, rtol=0.02)
    np.testing.assert_allclose(flows.cdr, 1 - np.exp(-0.12), rtol=0.05)
    np.testing.assert_allclose(flows.cpr[:-1], 1 - np.exp(-0.24), rtol=0.05)
    np.testing.assert_allclose(flows.loss, 0.4 * flows["default"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state": None}, "the book needs state"),
        ({"state": ["current", "30", "prepaid", "60"]}, "no loan leaves in row 2"),
        ({"state": ["current", "30", "90", "60"]}, "'90' was never seen"),
        ({"past": outcome_of(PANEL[PANEL.id < 9])}, "A history runs to the age"),
    ],
)
def test_a_book_that_does_not_suit_the_model_is_refused(cox, changes, message):
    with pytest.raises(sf.InputError, match=message):
        expected_credit_loss(cox, Book(LOANS, 1000, 0.4, **TERMS | changes))


def test_the_report_shows_the_states(cox, tmp_path):
    result = expected_credit_loss(cox, BOOK)
    truth = np.linalg.matrix_power(matrix(), 6)[:3].mean(axis=0)
    np.testing.assert_allclose(result.occupation().loc[6, STATES], truth, atol=0.02)
    sf.plots.ecl_report(result, tmp_path / "ecl.html")
    page = (tmp_path / "ecl.html").read_text("utf-8")
    assert 'alt="The moves that the model learned from' in page and "CPR" in page
