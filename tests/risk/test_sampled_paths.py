"""Losses over sampled paths, against each path run on its own and a plain simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import survflow as sf
from survflow.risk import Book, expected_credit_loss, read_scenarios, stress

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")

RNG = np.random.default_rng(0)
SLUMP = pd.Series(RNG.normal(size=100)).ewm(alpha=0.15, adjust=False).mean().to_numpy()
HISTORY = pd.DataFrame(
    {
        "Jobless": 6 * np.exp(SLUMP),
        "Prices": 100 * np.exp(np.cumsum(0.02 - 0.05 * SLUMP + 0.01 * RNG.normal(size=100))),
    },
    pd.period_range("1999Q1", periods=100, freq="Q"),
)
GENERATOR = sf.risk.ScenarioGenerator(random_state=0).fit(HISTORY)
X = pd.DataFrame({"unemployment": RNG.uniform(2, 14, 4000), "ltv": RNG.uniform(0.3, 1.3, 4000)})
MONTHS = RNG.exponential(np.exp(8.5 - 0.3 * X.unemployment - 2 * X.ltv))
MODEL = sf.hazards.Weibull().fit(X, sf.outcome(np.minimum(MONTHS, 120), MONTHS < 120))
COLUMNS = {"Jobless": "unemployment", "Prices": {"inverse_growth": "ltv"}}


def book_of(loans, **settings):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"ltv": rng.uniform(0.4, 1.1, loans), "balance": rng.lognormal(10, 0.7, loans)})
    return Book(
        table.assign(unemployment=5.0), "balance", 0.4, **{"year": 12, "correlation": 0.05} | settings
    )


def one_by_one(paths, columns):
    table = paths.to_frame().rename(columns={"Path": "Scenario"})
    history = paths.history.reset_index()
    return read_scenarios(table, columns, history=history, weights=[1 / len(paths)] * len(paths))


def chances(paths, book):
    """(paths, loans): the chance of default within a year, from the Weibull's own formula."""
    jobless, prices = np.moveaxis(paths.values[:, :4, :, None], 2, 0)
    ltv = book.table.ltv.to_numpy() * HISTORY.Prices.iloc[-1] / prices
    scale = np.exp(MODEL.intercept_ + MODEL.coef_[0] * jobless + MODEL.coef_[1] * ltv)
    spans = np.diff(np.arange(0, 13, 3) ** MODEL.shape_)[:, None]
    return -np.expm1(-np.sum(spans / scale**MODEL.shape_, axis=1))


def brute_force(paths, book, draws):
    rng, thresholds = np.random.default_rng(2), special.ndtri(chances(paths, book))
    losses = []
    for _ in range(draws):
        latent = np.sqrt(0.05) * rng.normal(size=(len(paths), 1)) + np.sqrt(0.95) * rng.normal(
            size=thresholds.shape
        )
        losses.append((latent < thresholds) @ (0.4 * book.table.balance.to_numpy()))
    return np.concatenate(losses)


def test_a_provision_is_the_mean_of_each_paths_own():
    columns = {
        "Jobless": [{"level": "unemployment", "lag_months": 4}, {"change": "lgd", "multiplier": 0.02}],
        "Prices": {"inverse_growth": "ltv"},
    }
    paths, book = GENERATOR.sample(6, 5), book_of(40, term=60, interest_rate=0.05, follows_balance="ltv")
    found, expected = (
        expected_credit_loss(MODEL, book, paths, columns=columns),
        expected_credit_loss(MODEL, book, one_by_one(paths, columns)),
    )
    assert found.summary.scenario.tolist() == ["sampled", "weighted"]
    pd.testing.assert_frame_equal(found.loans, expected.loans, rtol=1e-6)


@pytest.mark.parametrize("size", [None, 60], ids=["whole", "sampled"])
def test_the_distribution_is_that_of_brute_force(size):
    paths, book = GENERATOR.sample(300, 4), book_of(600)
    test = stress(MODEL, book, paths, [6, 12], columns=COLUMNS, n=18_000, levels=0.99, loans_per_path=size)
    assert test.summary.scenario.tolist() == ["sampled"] * 2
    losses, truth = test.sampled, brute_force(paths, book, 60)
    by_path = chances(paths, book) @ (0.4 * book.table.balance.to_numpy())
    np.testing.assert_allclose(losses.path_losses, by_path, rtol=1e-5 if size is None else 0.02)
    assert losses.exact_expected_loss == pytest.approx(by_path.mean(), rel=1e-3)
    # Each estimate has a standard error of about 1.3%.
    assert losses.value_at_risk(0.99) == pytest.approx(np.quantile(truth, 0.99), rel=0.07)
    assert losses.losses.std() == pytest.approx(truth.std(), rel=0.04)
    shares = losses.variance_shares()
    assert shares["economy"] == pytest.approx(by_path.var() / truth.var(), abs=0.03)
    assert (shares["sampling of loans"] > 0) == (size is not None) and shares.sum() == pytest.approx(1)
    parts = test.contributions.query("horizon == 12").contribution
    assert parts.sum() == pytest.approx(losses.expected_shortfall(0.99))
    assert np.corrcoef(parts, chances(paths, book).mean(axis=0) * book.table.balance)[0, 1] > 0.9
    assert losses.worst_paths().values[:, :, 0].mean() > 1.1 * paths.values[:, :, 0].mean()
    # 300 paths leave far more doubt about the mean than 18,000 independent draws would.
    low, high = losses.interval("expected_loss")
    assert (high - low) / 4 == pytest.approx(by_path.std() / np.sqrt(300), rel=0.15)


def test_single_names_add_up_to_each_draw_with_random_severities_and_loans_in_default():
    book = book_of(30, lgd_sd=0.2, stage=np.r_[3, np.ones(29, int)], dof=5)
    losses = stress(MODEL, book, GENERATOR.sample(20, 4), 12, columns=COLUMNS, n=20_000, levels=0.9).sampled
    np.testing.assert_allclose(losses.name_losses().sum(axis=1), losses.losses)
    assert losses.losses.min() == pytest.approx(0.4 * book.table.balance[0], rel=1e-3)
    assert losses.expected_loss == pytest.approx(
        losses.exact_expected_loss, abs=4.5 * losses.losses.std() / 141
    )


def test_the_economy_is_not_counted_twice():
    paths, book = GENERATOR.sample(200, 4), book_of(50, correlation="basel", asset_class="mortgage")
    explained = 1 - 1 / (1 + special.ndtri(chances(paths, book).mean(axis=1)).var())
    test = stress(MODEL, book, paths, 12, columns=COLUMNS, n=2000, levels=0.9)
    np.testing.assert_allclose(1 - (1 - test.correlation) * (1 - explained), 0.15, rtol=1e-4)
    assert "that the paths explain" in test.assumptions()


@pytest.mark.parametrize("correlation", [0.0, 0.08])
def test_a_panel_tells_what_correlation_is_left(correlation):
    rng, years = np.random.default_rng(0), 40
    factor = rng.normal(size=years)
    factor, jobless = (factor - factor.mean()) / factor.std(), rng.uniform(3, 10, years)
    rate = special.ndtr((-2.2 + 0.1 * jobless + np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))
    year = np.repeat(np.arange(years), 800)
    panel = pd.DataFrame(
        {"loan": range(len(year)), "year": 1984 + year, "age": 1, "unemployment": jobless[year]}
    )
    panel["default"] = rng.random(len(year)) < rate[year]
    model = sf.io.read_panel(panel, subject="loan", period="year", age="age", event="default").fit(
        sf.hazards.Weibull()
    )
    book = Book(pd.DataFrame({"age": [0] * 5}), 1, 0.4)
    test = stress(
        model, book, GENERATOR.sample(20, 4), 1, columns={"Jobless": "unemployment"}, n=200, levels=0.9
    )
    assert test.correlation[0] == pytest.approx(correlation, abs=0.02)


def test_a_few_scenarios_stand_for_the_paths():
    book = book_of(20, term=24)
    result = expected_credit_loss(MODEL, book, GENERATOR.sample(200, 8), columns=COLUMNS, cecl=True)
    reduced = result.reduce_paths(3)
    again = expected_credit_loss(MODEL, book, reduced.scenarios, cecl=True).summary.provision
    assert again.iloc[-1] / result.summary.provision.iloc[-1] - 1 == pytest.approx(reduced.provision_gap)
    assert abs(reduced.provision_gap) < 0.02 and 0 < reduced.variance_missed < 0.4
    assert again[:3].is_monotonic_increasing


def test_a_large_books_provision_takes_a_few_paths_for_each_loan():
    paths, book = GENERATOR.sample(400, 4), book_of(4000, term=12)
    loans = expected_credit_loss(MODEL, book, paths, columns=COLUMNS).loans
    np.testing.assert_allclose(loans.lifetime_pd, chances(paths, book).mean(axis=0), rtol=0.05)
    assert loans.lifetime_pd.mean() == pytest.approx(chances(paths, book).mean(), rel=1e-3)


@pytest.mark.parametrize("kind", ["level", "change"])
def test_a_history_with_percent_signs_gives_the_same_losses(kind, tmp_path):
    signed = HISTORY.assign(Jobless=HISTORY.Jobless.map("{:.15g}%".format))
    sf.risk.ScenarioGenerator(random_state=0).fit(signed).sample(6, 4).save(tmp_path / "paths.csv")
    found, expected = (
        expected_credit_loss(MODEL, book_of(10, term=12), paths, columns={"Jobless": {kind: "unemployment"}})
        for paths in (sf.risk.ScenarioPaths.read(tmp_path / "paths.csv"), GENERATOR.sample(6, 4))
    )
    np.testing.assert_allclose(found.loans.provision, expected.loans.provision, rtol=1e-6)
