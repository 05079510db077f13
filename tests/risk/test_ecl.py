import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import survflow as sf
from survflow.cli import main
from survflow.hazards import WeibullLaw
from survflow.risk import Book, Scenario, expected_credit_loss, stress

pytestmark = pytest.mark.filterwarnings("ignore::survflow.ExtrapolationWarning")
RECESSION = Scenario(
    "recession", times=[0, 5, 14], shift={"jobless": [1, 3, 0]}, lgd=[0.5, 0.7, 0.4], weight=0.3
)
SCENARIOS = [Scenario("calm", weight=0.7), RECESSION]


class Known:
    """Weibull hazards of default and prepayment, whose rates are functions of the table."""

    def __init__(self, default, prepaid, shapes=(1.0, 1.0)):
        self.rates, self.shapes = (default, prepaid), shapes

    def predict_distribution(self, X):
        logs = [np.log(np.asarray(rate(X), float) * np.ones(len(X))) for rate in self.rates]
        parts = [WeibullLaw(-log, shape, np.inf) for log, shape in zip(logs, self.shapes, strict=True)]
        return sf.competing_risks(dict(zip(("default", "prepaid"), parts, strict=True)))


@pytest.fixture(scope="module")
def book(loans):
    settings = {"age": "age", "term": "term", "interest_rate": "apr", "discount_rate": "apr"}
    return Book(loans, "balance", 0.5, year=12, segment="region", correlation=0.05, **settings)


@pytest.mark.parametrize("year", [1, 4, 12, 365.25])
def test_constant_hazards_give_the_closed_form(year):
    loans = pd.DataFrame(
        {"h": [0.01, 0.1, 0.5, 0.2], "years": [30, 5.3, 2, 0.4], "apr": [0.04, 0.1, 0.25, 0.07]}
    ).assign(discount=[0.04, 0, 0.2, 0.05])
    model = Known(lambda X: X["h"] / year, lambda X: 0.3 / year)
    book = Book(
        loans, 1000, 0.4, term=loans["years"] * year, interest_rate="apr", discount_rate="discount", year=year
    )
    found = expected_credit_loss(model, book).loans
    h, T, force = loans["h"], loans["years"], year * np.log1p(loans["apr"] / year)
    for name, end in (("twelve_month", np.minimum(T, 1)), ("lifetime", T)):
        decay = h + 0.3 + np.log1p(loans["discount"])
        flat, rising = (-np.expm1(-rate * end) / rate for rate in (decay, decay - force))
        loss = 400 * h * (flat - np.exp(-force * T) * rising) / -np.expm1(-force * T)
        np.testing.assert_allclose(found[name], loss, rtol=1e-5)
        np.testing.assert_allclose(
            found[f"{name}_pd"], h / (h + 0.3) * -np.expm1(-(h + 0.3) * end), rtol=1e-9
        )


@pytest.mark.parametrize(("year", "shapes"), [(12, (1.5, 0.8)), (4, (0.7, 1.6))])
def test_rising_and_falling_hazards_match_quadrature(year, shapes):
    rates, ages = np.array([0.1, 0.2]) / year, np.array([0, 0.25, 3]) * year
    model = Known(lambda X: rates[0], lambda X: rates[1], shapes)
    book = Book(
        np.zeros((3, 1)), 1, 1, age=ages, term=6 * year, interest_rate=0, discount_rate=0.06, year=year
    )

    def density_of_loss(t, age):
        spent = np.sum((rates * (age + t)) ** shapes - (rates * age) ** shapes)
        hazard = shapes[0] * (rates[0] * (age + t)) ** shapes[0] / (age + t)
        return hazard * np.exp(-spent) * (1 - t / (6 * year - age)) * 1.06 ** (-t / year)

    found = expected_credit_loss(model, book).loans
    for name, ends in (("twelve_month", [year] * 3), ("lifetime", 6 * year - ages)):
        truth = [
            integrate.quad(density_of_loss, 0, end, (age,))[0] for age, end in zip(ages, ends, strict=True)
        ]
        np.testing.assert_allclose(found[name], truth, rtol=1e-4)


def test_a_step_curve_loses_at_its_jumps():
    months, chances = np.arange(1.0, 37), np.linspace(0.01, 0.03, 36)

    class Monthly:
        def predict_distribution(self, X):
            return sf.step_distribution(months, np.tile(np.cumprod(1 - chances), (len(X), 1)), 36.0)

    book = Book(np.zeros((1, 1)), 1, 1, age=6, term=36, interest_rate=0, discount_rate=0.1, year=12)
    marginal = -np.diff(np.cumprod(np.r_[1, 1 - chances[6:]]))
    truth = marginal @ ((1 - months[:30] / 30) * 1.1 ** (-months[:30] / 12))
    result = expected_credit_loss(Monthly(), book)
    assert result.loans["lifetime"][0] == pytest.approx(truth, rel=1e-7)
    np.testing.assert_allclose(result.marginal().query("scenario == 'weighted'")["marginal_pd"], marginal)
    simulated = stress(Monthly(), book, [], 30, periods=10, levels=0.5, n=100).losses["baseline"]
    assert simulated.exact_expected_loss == pytest.approx(truth, rel=5e-4)


def test_with_true_hazards_it_is_the_truth_of_a_quarterly_recursion():
    loans = pd.DataFrame({"ltv": [60.0, 80, 95], "age": [0, 7, 30], "apr": [0.03, 0.05, 0.08]})
    jobless, prices = np.array([5.0, 8, 10, 7]), np.array([0.9, 0.75, 0.7, 0.8])
    model = Known(
        lambda X: 0.004 * np.exp(0.03 * (X["ltv"] - 70) + 0.15 * (X["jobless"] - 5)), lambda X: 0.02
    )
    book = Book(
        loans, 1, 0.3, age="age", term=40, interest_rate="apr", discount_rate=0, year=4, follows_balance="ltv"
    )
    paths = {"set": {"jobless": jobless}, "scale": {"ltv": 1 / prices}, "lgd_scale": 1 / prices}
    found = expected_credit_loss(model, book, Scenario("bust", times=[0, 3, 6, 9], year=12, **paths)).loans
    for loan, expected in zip(loans.itertuples(), found.itertuples(), strict=True):
        growth, left, alive, losses = 1 + loan.apr / 4, 40 - loan.age, 1.0, []
        for quarter in range(left):
            now = min(quarter, 3)
            ltv = loan.ltv * (growth**left - growth**quarter) / (growth**left - 1) / prices[now]
            default = 0.004 * np.exp(0.03 * (ltv - 70) + 0.15 * (jobless[now] - 5))
            within = np.linspace(0, 1, 21)
            owed = (growth**left - growth ** (quarter + within)) / (growth**left - 1)
            density = alive * default * np.exp(-(default + 0.02) * within)
            losses.append(0.3 / prices[now] * integrate.simpson(density * owed, x=within))
            alive *= np.exp(-default - 0.02)
        assert (expected.twelve_month, expected.lifetime) == pytest.approx(
            (sum(losses[:4]), sum(losses)), rel=1e-6
        )


def test_it_is_the_mean_of_the_stress_test(weibull, book):
    book = dataclasses.replace(book, lgd_sd=0.2)
    scenarios = [*SCENARIOS, Scenario("pinned", factor_quantile=0.9, weight=0)]
    summary = expected_credit_loss(weibull, book, scenarios).summary.set_index("scenario")
    test = stress(weibull, book, scenarios, [12, 60], levels=0.99, n=2000, periods=20)
    for name in ("calm", "recession", "pinned"):
        for horizon, column in ((12, "twelve_month"), (60, "lifetime")):
            losses = test.losses[name].at(horizon)
            low, high = losses.interval("expected_loss", confidence=0.9999)
            assert low < summary[column][name] < high
            assert losses.exact_expected_loss == pytest.approx(
                summary[column][name], rel=3e-3 if name == "pinned" else 1e-4
            )


def test_the_tables_tie_out(weibull, book, loans):
    result = expected_credit_loss(weibull, book, SCENARIOS, stage=1 + np.arange(100) % 3)
    calm, recession = (rows for _, rows in result.by_scenario.groupby("scenario", observed=True))
    for column in ("twelve_month", "lifetime", "provision"):
        weighted = 0.7 * calm[column].to_numpy() + 0.3 * recession[column].to_numpy()
        np.testing.assert_allclose(result.loans[column], weighted)
        for table in (result.summary[-1:], result.segments, result.stages):
            assert table[column].sum() == pytest.approx(weighted.sum())
    by_period = result.periods.groupby("scenario", sort=False)["expected_loss"].sum()
    np.testing.assert_allclose(by_period, result.summary["lifetime"])
    marginal = result.marginal([1, 4]).query("scenario == 'weighted'").groupby("name")
    np.testing.assert_allclose(marginal["marginal_pd"].sum(), result.loans["lifetime_pd"][[1, 4]])
    np.testing.assert_allclose(marginal["exposure"].first(), loans["balance"][[1, 4]])
    assert marginal.size().tolist() == (60 - loans["age"][[1, 4]]).tolist()


def test_stages_decide_the_provision(weibull, book, loans):
    plain = expected_credit_loss(weibull, book, SCENARIOS).loans
    np.testing.assert_array_equal(plain["provision"], plain["twelve_month"])
    cecl = expected_credit_loss(weibull, book, SCENARIOS, cecl=True).loans
    np.testing.assert_array_equal(cecl["provision"], plain["lifetime"])
    given = np.array(["Stage 1"] * 98 + ["2", "stage 3"])
    overdue = dataclasses.replace(book, term=[60] * 99 + [0])  # a loan in default may be past its term
    staged = expected_credit_loss(
        weibull, overdue, SCENARIOS, stage=given, origination_lifetime_pd=0.1, pd_increase=0.05
    ).loans
    now, then = (1 - (1 - pd) ** (12 / (60 - loans["age"])) for pd in (plain["lifetime_pd"], 0.1))
    risen = (now >= np.maximum(2 * then, then + 0.05))[:98]
    assert 10 < risen.sum() < 88 and staged["stage"].tolist() == [*(1 + risen), 2, 3]
    wanted = np.where(staged["stage"] == 1, plain["twelve_month"], plain["lifetime"])
    np.testing.assert_allclose(staged["provision"], [*wanted[:99], 0.5 * loans["balance"][99]])


def test_blocks_change_nothing_and_errors_name_the_books_row(weibull, loans, monkeypatch):
    many = pd.concat([loans] * 3, ignore_index=True)
    book = Book(many, "balance", np.linspace(0.1, 0.9, 300), age="age", term="term", year=12)
    scenarios = Scenario("a", where={"region": "south"}, times=[0, 3], hazard=[2, 1], lgd_shift=[0, 0.1])
    whole = expected_credit_loss(weibull, book, scenarios, uncertainty=3)
    monkeypatch.setattr("survflow.risk._term_structure._MOST_ROWS", 128)
    parts = expected_credit_loss(weibull, book, scenarios, uncertainty=3)
    pd.testing.assert_frame_equal(parts.loans, whole.loans)
    pd.testing.assert_frame_equal(parts.summary, whole.summary)
    many.loc[200, "score"] = np.inf
    with pytest.raises(sf.InputError, match="infinite in row 200"):
        expected_credit_loss(weibull, dataclasses.replace(book, table=many), scenarios)


@pytest.mark.parametrize("rows", [[3], ["a"], [True, False]])
def test_marginal_refuses_rows_that_are_no_positions(rows):
    book = Book(np.zeros((3, 1)), 1.0, 0.5, term=12, year=12)
    result = expected_credit_loss(Known(lambda X: 0.01, lambda X: 0.01), book)
    with pytest.raises(sf.InputError, match="positions from 0 to 2"):
        result.marginal(rows)


def test_the_models_uncertainty_is_that_of_its_posterior():
    rates = 0.01 * np.exp(0.2 * special.ndtri((np.arange(21) + 0.5) / 21))

    class Unsure(Known):
        def posterior_distributions(self, X, n):
            return [Known(lambda X, r=r: r, lambda X: 1e-12).predict_distribution(X) for r in rates[:n]]

    model = Unsure(lambda X: 0.01, lambda X: 1e-12)
    book = Book(np.zeros((128, 1)), np.linspace(1, 2, 128), 0.5, term=12, year=12, correlation=0.2)
    bounds = np.quantile(96 * -np.expm1(-12 * rates), [0.025, 0.975])
    summary = expected_credit_loss(model, book, uncertainty=21).summary
    np.testing.assert_allclose(summary[["provision_model_lower", "provision_model_upper"]].iloc[-1], bounds)
    test = stress(model, book, [], 12, levels=0.99, n=20_000, uncertainty=21)
    rows = test.intervals().set_index("measure")[["model_lower", "model_upper"]]
    np.testing.assert_allclose(rows.loc["expected loss"], bounds)
    # Each fit replays a twentieth of the draws. The oracle runs them all.
    fits = model.posterior_distributions(book.table, 21)
    whole = [sf.risk.simulate(d, book.exposure, 0.5, 12, 0.2, 20_000) for d in fits]
    for heading, measure in (("VaR 99%", "value_at_risk"), ("ES 99%", "expected_shortfall")):
        truth = np.quantile([getattr(each, measure)(0.99) for each in whole], [0.025, 0.975])
        np.testing.assert_allclose(rows.loc[heading], truth, atol=0.05 * np.ptp(truth))
    with pytest.raises(sf.InputError, match="A Known does not know how uncertain"):
        stress(Known(lambda X: 0.01, lambda X: 0.01), book, [], 12, uncertainty=True)
    with pytest.raises(sf.InputError, match="gave 21 draws"):  # the missing ones must not count as no loss
        expected_credit_loss(model, book, uncertainty=30)
    with pytest.raises(sf.InputError, match="gave 21 draws"):
        stress(model, book, [], 12, uncertainty=30)


def test_a_pipeline_or_a_search_is_a_model(history, weibull, book):
    tenths = FunctionTransformer(lambda X: X.assign(jobless=10 * X["jobless"]))
    pipeline = make_pipeline(tenths, sf.hazards.Weibull()).fit(*history)
    search = GridSearchCV(pipeline, {"weibull": [sf.hazards.Weibull()]}, cv=2).fit(*history)
    scenarios = Scenario("a", shift={"jobless": 2}, set={"region": "South"})
    wanted = expected_credit_loss(weibull, book, scenarios, horizon=12).loans["lifetime"]
    for model in (pipeline, search):
        found = expected_credit_loss(model, book, scenarios, horizon=12).loans["lifetime"]
        np.testing.assert_allclose(found, wanted, rtol=1e-4)
    test = stress(search, book, scenarios, 12, levels=0.99, n=2000)
    assert test.losses["a"].exact_expected_loss == pytest.approx(wanted.sum(), rel=1e-4)
    assert len(test.notes) == 1 and "range of 'jobless' (30" in test.notes[0]  # as the last step sees it
    with pytest.raises(sf.InputError, match="not a survival model"):
        expected_credit_loss(RandomForestRegressor(), book)


def test_series_and_columns_go_by_their_labels(history, weibull, loans):
    loans = loans.set_axis(pd.Index(np.arange(100) + 500, name="loan")).assign(stage=1 + np.arange(100) % 2)
    mixed = loans.sample(frac=1, random_state=0)
    wanted = expected_credit_loss(
        weibull, Book(loans, "balance", 0.5, age="age", term=60, year=12), stage="stage"
    )
    book = Book(loans.iloc[:, ::-1], mixed["balance"], 0.5, age=mixed["age"], term=60, year=12)
    pd.testing.assert_frame_equal(
        expected_credit_loss(weibull, book, stage=mixed["stage"]).loans, wanted.loans
    )

    d = weibull.predict_distribution(loans)
    ordered, shuffled = (sf.risk.simulate(d, each["balance"], 0.5, 12, n=2000) for each in (loans, mixed))
    np.testing.assert_array_equal(shuffled.losses, ordered.losses)
    pd.testing.assert_series_equal(
        *(shuffled.contributions(0.9, by=each["region"]) for each in (loans, mixed))
    )

    X, y = history[0][["score", "jobless"]].set_axis([7157, 1956], axis=1), history[1]
    model = sf.hazards.Weibull().fit(X, y)
    same, swapped = (
        expected_credit_loss(model, Book(t, 1, 1, term=12, year=12)) for t in (X, X.iloc[:, ::-1])
    )
    pd.testing.assert_frame_equal(same.loans, swapped.loans)
    wider = Book(X.iloc[:, ::-1].assign(balance=1), "balance", 1, term=12, year=12)
    shocked = expected_credit_loss(model, wider, Scenario("a", shift={1956: 1})).loans
    wanted = expected_credit_loss(model, Book(X + np.array([0, 1]), 1, 1, term=12, year=12)).loans
    pd.testing.assert_frame_equal(shocked, wanted)


def test_each_warning_comes_once(history, loans):
    model = sf.hazards.Cox().fit(*history)
    odd = loans.assign(region="west", score=loans["score"] * 10, age=80, term=100)
    scenarios = [Scenario(name, times=[0, 3], set={"jobless": [20, 30]}, weight=0.5) for name in "ab"]
    with pytest.warns(sf.SurvflowWarning) as caught:
        result = expected_credit_loss(model, Book(odd, 1, 1, age="age", term="term", year=12), scenarios)
    assert [str(each.message) for each in caught] == list(result.notes)
    parts = (
        "not seen in training",
        "late follow-up",
        "range of 'score'",
        "Scenarios 'a', 'b' take 'jobless'",
    )
    assert all(part in note for part, note in zip(parts, result.notes, strict=True))


def test_a_loan_is_in_the_book_once(weibull, loans, tmp_path, monkeypatch, capsys):
    twice = pd.concat([loans.assign(loan=range(100))] * 2)
    with pytest.raises(sf.InputError, match=r"id is repeated in row 100 \(0\) and 99 more"):
        Book(twice, "balance", 0.5, id="loan")
    with pytest.warns(sf.SurvflowWarning, match="'loan', repeats"):
        Book(twice.set_index("loan"), "balance", 0.5)
    monkeypatch.chdir(tmp_path)
    weibull.save("m.sf")
    twice.to_csv("b.csv", index=False)
    command = "ecl m.sf b.csv --exposure balance --lgd 0.5 --year 12 --horizon 12 --json"
    assert main([*command.split(), "--id", "loan"]) == 2
    assert "column 'loan', row 102" in capsys.readouterr().err
    assert main(command.split()) == 0 and json.loads(capsys.readouterr().out)["loans"] == 200


@pytest.mark.parametrize(
    ("of_book", "settings", "message"),
    [
        ({"term": None, "interest_rate": None}, {}, "A lifetime loss needs an end"),
        ({"year": None, "interest_rate": None, "discount_rate": 0}, {}, "need year"),
        ({"term": 99999}, {}, "over 200 years away"),
        ({"discount_rate": "age"}, {}, "Write 5% as 0.05"),
        ({"interest_rate": 5}, {}, "Write 5% as 0.05"),
        ({}, {"scenarios": [Scenario("a"), Scenario("b")]}, "have no weights"),
        ({"follows_balance": "balance"}, {}, "the model does not use"),
        ({}, {"horizon": 6}, "horizon must be"),
        ({}, {"stage": "age"}, "stage is not 1, 2 or 3"),
        ({}, {"pd_ratio": 3}, "Give that column too"),
        ({}, {"scenarios": [RECESSION]}, "add up to 0.3, not 1"),
        ({}, {"scenarios": [RECESSION, Scenario("other")]}, "but not 'other'"),
        ({}, {"scenarios": Scenario("weighted")}, "is taken"),
    ],
)
def test_bad_input_is_named(weibull, book, of_book, settings, message):
    with pytest.raises(sf.InputError, match=message):
        expected_credit_loss(weibull, dataclasses.replace(book, **of_book), **settings)


def test_a_seasoned_loan_with_a_huge_hazard_is_sure_to_default():
    loans = pd.DataFrame({"h": [1e3, 1e9, 1e40]})
    book = Book(loans, 1000, 0.4, age=24, term=60, year=12)
    found = expected_credit_loss(Known(lambda X: X["h"], lambda X: 0.01), book).loans
    np.testing.assert_allclose(found["twelve_month_pd"], 1, rtol=1e-4)
