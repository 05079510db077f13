import datetime

import numpy as np
import pytest
from scipy import integrate

import survflow as sf
from survflow.risk import Book, Scenario, Shock, basel_capital, expected_credit_loss, reverse_stress, stress
from survflow.risk._severity import Severity

pytestmark = pytest.mark.filterwarnings("ignore::survflow.ExtrapolationWarning")


@pytest.fixture(scope="module")
def book(loans):
    return Book(
        loans, "balance", 0.5, age="age", year=12, correlation=0.1, segment="region", asset_class="retail"
    )


def run(model, book, *scenarios, horizons=12):
    return stress(model, book, scenarios, horizons, levels=0.99, n=2000)


def integrated_loss(model, loans, stages):
    """The expected loss by quadrature, for stages of (start, stop, covariates, default multiplier)."""
    alive, total = np.ones(len(loans)), np.zeros(len(loans))
    for start, stop, X, multiplier in stages:
        times = loans["age"].to_numpy()[:, None] + np.linspace(start, stop, 401)
        default, prepaid = model.predict_distribution(X).cause_specific()
        spent = multiplier * default.cumulative_hazard(times) + prepaid.cumulative_hazard(times)
        survival = alive[:, None] * np.exp(spent[:, :1] - spent)
        total += integrate.simpson(survival * multiplier * default.hazard(times), x=times)
        alive = survival[:, -1]
    return 0.5 * loans["balance"] @ total


def test_shocks_have_the_expected_losses_of_their_definitions(weibull, book, loans):
    south, weak = loans["region"] == "south", loans["score"] <= 650
    test = run(
        weibull,
        book,
        Scenario("path", times=[3, 7], shift={"jobless": [2, 1]}, hazard=[1.5, 1]),
        {
            "name": "segments",
            "where": {"region": "South"},
            "scale": {"score": 0.9},
            "shocks": [Shock(where={"score": {"max": 650}}, set={"region": "north", "jobless": 9})],
        },
    )
    path = [
        (0, 3, loans, 1),
        (3, 7, loans.assign(jobless=loans["jobless"] + 2), 1.5),
        (7, 12, loans.assign(jobless=loans["jobless"] + 1), 1),
    ]
    changed = loans.assign(
        score=loans["score"] * np.where(south, 0.9, 1),
        region=loans["region"].mask(weak, "north"),
        jobless=loans["jobless"].mask(weak, 9),
    )
    for name, stages in {
        "baseline": [(0, 12, loans, 1)],
        "path": path,
        "segments": [(0, 12, changed, 1)],
    }.items():
        assert test.losses[name].exact_expected_loss == pytest.approx(
            integrated_loss(weibull, loans, stages), rel=2e-4
        )


def test_scenarios_share_their_draws(weibull, book):
    test = run(
        weibull,
        book,
        Scenario("lgd", lgd_scale=1.5),
        Scenario("capped", lgd_shift=0.9),
        Scenario("locked", hazard={"prepaid": 0.2}),
        Scenario("pinned", factor_quantile=0.99),
    )
    baseline = test.losses["baseline"].losses
    np.testing.assert_allclose(test.losses["lgd"].losses, 1.5 * baseline, rtol=1e-6)
    np.testing.assert_allclose(test.losses["capped"].losses, 2 * baseline, rtol=1e-6)
    assert np.all(test.losses["locked"].defaults >= test.losses["baseline"].defaults)
    assert test.losses["locked"].expected_loss > baseline.mean()
    assert np.mean(test.losses["pinned"].losses >= baseline) > 0.98


def test_the_tables_tie_out(weibull, book, loans):
    test = run(weibull, book, Scenario("worse", hazard=2), horizons=[12, 24])
    summary, keys = test.summary.set_index(["scenario", "horizon"]), ["scenario", "horizon"]
    for table, column, total in (
        (test.contributions, "contribution", "expected_shortfall_99"),
        (test.segments, "contribution", "expected_shortfall_99"),
        (test.tranches, "expected_loss", "expected_loss"),
    ):
        np.testing.assert_allclose(table.groupby(keys)[column].sum(), summary[total], rtol=1e-12)
    annual = weibull.predict_distribution(loans).given_survival(loans["age"]).incidence([12], "default")[:, 0]
    assert summary["capital"]["baseline", 12] == pytest.approx(
        basel_capital(annual, 0.5, asset_class="retail") @ loans["balance"]
    )
    assert summary["expected_defaults"]["baseline", 12] == pytest.approx(annual.sum(), rel=1e-3)


def test_annual_rates_and_a_beta_lgd_reach_the_simulation(weibull, loans):
    from scipy import stats

    book = Book(
        loans,
        "balance",
        0.5,
        lgd_sd=0.25,
        age="age",
        term="term",
        interest_rate="apr",
        discount_rate=0.05,
        year=12,
        correlation=0,
    )
    d = weibull.predict_distribution(loans).given_survival(loans["age"])
    direct = sf.risk.simulate(
        d,
        loans["balance"],
        stats.beta(1.5, 1.5),
        12,
        n=2000,
        maturity=60 - loans["age"],
        interest_rate=0.08 / 12,
        discount_rate=1.05 ** (1 / 12) - 1,
    )
    np.testing.assert_allclose(run(weibull, book).losses["baseline"].losses, direct.losses, rtol=1e-5)


def test_shocks_that_go_too_far_or_nowhere_are_flagged(weibull, book):
    with pytest.warns(sf.SurvflowWarning) as caught:
        test = run(
            weibull, book, Scenario("far", set={"jobless": 15}), Scenario("late", times=[50], hazard=2)
        )
    assert "'jobless' outside its training range" in test.notes[0] and "100 of 100 loans" in test.notes[0]
    assert "'late' changes no loan's" in test.notes[1]
    assert caught[0].category is sf.ExtrapolationWarning


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"shfit": {"score": 1}}, "Scenario 'a': Unknown key 'shfit'. Did you mean 'shift'"),
        ({"shift": {"balance": 1}}, "does not use 'balance'"),
        ({"shift": {"region": 1}}, "Use set"),
        ({"set": {"region": "west"}}, "never saw the level 'west'"),
        ({"shift": {"score": [1, 2]}}, "2 values for 1 times"),
        ({"hazard": -1}, "hazard must be a number in"),
        ({"hazard": {"prepay": 2}}, "Unknown cause 'prepay'"),
        ({"hazard": 2, "where": {"region": ["north", "suoth"]}}, "Did you mean 'south'"),
        ({"hazard": 2, "where": {"score": {"min": 2000}}}, "matches no loan"),
        ({"name": "baseline", "hazard": 2}, "is taken"),
    ],
)
def test_a_bad_scenario_is_named(weibull, book, scenario, message):
    with pytest.raises(sf.InputError, match=message):
        run(weibull, book, {"name": "a"} | scenario)


def test_the_reverse_stress_of_a_linear_model_follows_its_coefficients(history, book):
    X, y = history
    model = sf.hazards.Cox().fit(X, sf.outcome(y["time"], y["cause"] == "default"))
    found = reverse_stress(model, book, ["score", "jobless"], 200_000, 12)
    slopes = np.ravel(model.coef_)[:2] * X[["score", "jobless"]].std(ddof=0).to_numpy()
    np.testing.assert_allclose(
        found.table()["standard shift"], found.distance * slopes / np.linalg.norm(slopes), rtol=2e-3
    )
    assert run(model, book, found.scenario).losses["reverse stress"].exact_expected_loss == pytest.approx(
        200_000, rel=1e-4
    )
    for loss, message in ((1, "already reaches"), (1e7, "the most was")):
        with pytest.raises(sf.InputError, match=message):
            reverse_stress(model, book, ["score", "jobless"], loss, 12)


@pytest.fixture(scope="module")
def flow(history):
    return sf.FlowSurvival(members=2, hidden=(8,), max_steps=200, random_state=0).fit(*history)


@pytest.fixture(scope="module")
def cox(history):
    return sf.hazards.Cox().fit(*history)


@pytest.mark.parametrize("name", ["cox", "flow"])
def test_the_models_interval_is_the_spread_of_its_posterior_whatever_the_draws(name, request, book, loans):
    model, worse = request.getfixturevalue(name), Scenario("worse", shift={"jobless": 2})
    few, many = (stress(model, book, worse, 12, levels=0.99, n=n, uncertainty=5) for n in (1024, 4096))
    draws = model.posterior_distributions(loans.assign(jobless=loans["jobless"] + 2), 5)
    chances = [d.given_survival(loans["age"]).incidence([12], "default")[:, 0] for d in draws]
    bounds = np.quantile(0.5 * np.array(chances) @ loans["balance"].to_numpy(), [0.025, 0.975])
    rows = [
        test.intervals().set_index(["scenario", "measure"]).loc["worse", "expected loss"]
        for test in (few, many)
    ]
    for row in rows:
        np.testing.assert_allclose([row["model_lower"], row["model_upper"]], bounds, rtol=1e-3)
    noise = [row["simulation_upper"] - row["simulation_lower"] for row in rows]
    assert bounds[1] > 1.01 * bounds[0] and noise[1] < 0.7 * noise[0]
    totals = expected_credit_loss(model, book, worse, horizon=12, uncertainty=5).summary.iloc[-1]
    np.testing.assert_allclose(
        [totals["provision_model_lower"], totals["provision_model_upper"]], bounds, rtol=1e-3
    )


def test_each_report_shows_the_models_interval_and_takes_only_its_own_result(weibull, book, tmp_path):
    test = stress(weibull, book, [], 12, levels=0.99, n=2000, uncertainty=5)
    provisions = expected_credit_loss(weibull, book, horizon=12, uncertainty=5)
    for write, own, other, column in (
        (sf.plots.stress_report, test, provisions, "expected_loss"),
        (sf.plots.ecl_report, provisions, test, "provision"),
    ):
        write(own, tmp_path / "page.html")
        lower, upper = (own.summary[f"{column}_model_{side}"].iloc[0] for side in ("lower", "upper"))
        assert f"{lower:,.0f} to {upper:,.0f}" in (tmp_path / "page.html").read_text("utf-8")
        with pytest.raises(sf.InputError, match="Give the result of risk"):
            write(other, tmp_path / "page.html")


def test_bad_tranches_are_refused_before_the_model_is_asked(book):
    with pytest.raises(sf.InputError, match="Attachment points must be increasing"):
        stress(object(), book, [], 12, tranches=[0.2, 0.1])


def test_a_description_keeps_ids_and_dates_as_they_are():
    day = datetime.date(2020, 1, 31)
    scenario = Scenario("a", where={"loan": [1234567, 1234568], "opened": day}, set={"vintage": day})
    assert scenario.describe() == (
        "where loan is 1234567, 1234568 and opened is 2020-01-31: vintage = 2020-01-31"
    )


def test_through_a_flow_no_shock_of_the_same_length_loses_more(flow, book):
    found = reverse_stress(flow, book, ["score", "jobless"], 300_000, 12, factor_quantile=0.99)
    assert found.loss == pytest.approx(300_000, rel=1e-4)
    standard, scales = found.table()["standard shift"], found.scales
    angles = np.arctan2(standard[1], standard[0]) + np.array([-0.5, -0.05, 0.05, 0.5])
    others = [
        Scenario(
            f"{angle}",
            factor_quantile=0.99,
            shift={
                "score": found.distance * np.cos(angle) * scales["score"],
                "jobless": found.distance * np.sin(angle) * scales["jobless"],
            },
        )
        for angle in angles
    ]
    beyond = [Scenario(f"at {value}", set={"jobless": value}) for value in (9, 12, 15)]
    losses = [result.exact_expected_loss for result in run(flow, book, *others, *beyond).losses.values()]
    assert max(losses[1:5]) < found.loss
    assert losses[6] > 1.1 * losses[5] and losses[7] > 1.1 * losses[6]


def test_a_hazard_of_zero_stops_a_cause(weibull, book, loans):
    test = run(weibull, book, Scenario("no prepayment", hazard={"prepaid": 0}))
    default = weibull.predict_distribution(loans).cause_specific()[0].given_survival(loans["age"])
    expected = 0.5 * loans["balance"] @ default.incidence([12])[:, 0]
    assert test.losses["no prepayment"].exact_expected_loss == pytest.approx(expected)


def test_a_shocked_name_matches_in_any_case(weibull, book):
    scenarios = (Scenario(name, shift={name: 1}) for name in ("jobless", "Jobless "))
    _, exact, loose = run(weibull, book, *scenarios).summary["expected_loss"]
    assert loose == exact


def test_where_may_name_a_trained_level_that_this_book_lacks(weibull, loans):
    book = Book(loans[loans["region"] == "north"], "balance", 0.5, year=12)
    both = Scenario("both", where={"region": ["north", "south"]}, hazard=2)
    losses = run(weibull, book, both, Scenario("all", hazard=2)).losses
    np.testing.assert_array_equal(losses["both"].losses, losses["all"].losses)


def test_many_distinct_beta_laws_keep_their_means():
    means = np.linspace(0.44, 0.46, 5000)
    severity = Severity.parse(means, len(means)).beta(0.2)
    assert len(severity.table) == 21
    np.testing.assert_allclose(severity.mean, means, atol=6e-4)


def test_a_large_book_is_forecast_alike_and_asked_about_once(weibull, loans, monkeypatch):
    book = Book(loans, "balance", 0.5, age="age", term=36, interest_rate="apr", year=12, correlation="basel")
    scenario = Scenario("worse", times=[0, 6], hazard=[2, 1.5])
    small, asked = run(weibull, book, scenario, horizons=[12, 24]), []

    class Counting:
        def predict_distribution(self, X):
            asked.append(len(X))
            return weibull.predict_distribution(X)

    monkeypatch.setattr("survflow.risk._term_structure._FEW_LOANS", 50)
    large = run(Counting(), book, scenario, horizons=[12, 24])
    exact = ["expected_defaults", "capital"]
    np.testing.assert_allclose(large.summary[exact], small.summary[exact], rtol=1e-4)
    assert asked.count(100) == 2  # for the warnings, and for both forecasts
