import json
import re

import numpy as np
import pandas as pd
import pytest
from loan_months import Constant, Truth, economy, hazard, loan_months, outcome_of
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, log_loss, roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import survflow as sf
from survflow.cli import main
from survflow.data import Outcome
from survflow.metrics import Expected
from survflow.metrics._counts import Counts, joint_p_value, p_values_of, risk_bands

FEATURES = ["x", "unemployment"]


@pytest.fixture(scope="module")
def loans():
    return loan_months(1500)


def run(model, rows, **settings):
    return sf.metrics.backtest(model, rows[FEATURES], outcome_of(rows), rows.date, **settings)


@pytest.fixture(scope="module")
def found(loans):
    return run(Truth(), loans, grade=np.where(loans.x > 0, "B", "A"), vintage=loans.opened.str[:4])


def test_counts_and_scores_match_direct_sums_scipy_and_scikit_learn(loans, found):
    assert list(found.periods.index) == sorted(set(loans.date))
    for date, rows in list(loans.groupby("date"))[::5]:
        period = found.periods.loc[date]
        assert (period.at_risk, period.observed) == (len(rows), rows.default.sum())
        assert period.expected == pytest.approx(rows.truth.sum())
        assert period.log_loss == pytest.approx(log_loss(rows.default, rows.truth, labels=[0, 1]))
        assert period.brier == pytest.approx(brier_score_loss(rows.default, rows.truth))
        exact = np.ones(1)
        for chance in rows.truth:
            exact = np.convolve(exact, [1 - chance, chance])
        assert [period.lower, period.upper] == list(np.searchsorted(exact.cumsum(), [0.025, 0.975]))
        tails = exact[: rows.default.sum() + 1].sum(), exact[rows.default.sum() :].sum()
        assert period.p_value == pytest.approx(min(2 * min(tails), 1), abs=1e-3)
    assert found.scores.model["auc"] == pytest.approx(roc_auc_score(loans.default, loans.truth))
    assert dict(found.vintages.observed) == dict(loans.groupby(loans.opened.str[:4]).default.sum())


def test_grades_get_the_binomial_and_jeffreys_tests(loans):
    rows = loans.assign(x=np.sign(loans.x), unemployment=5.0)
    grades = run(Truth(), rows, grade=rows.x.where(rows.age > 1)).grades
    assert list(grades.index) == [-1, 1, "missing"]
    for x, grade in grades[:2].iterrows():
        chance, n, k = -np.expm1(-0.008 * np.exp(0.7 * x)), int(grade.at_risk), int(grade.observed)
        assert grade.binomial_p == pytest.approx(stats.binomtest(k, n, chance, "greater").pvalue)
        assert grade.jeffreys_p == pytest.approx(stats.beta.cdf(chance, k + 0.5, n - k + 0.5))


def test_a_model_that_expects_a_third_fails_and_so_does_one_with_only_the_total_right(loans):
    low = run(Truth(1 / 3), loans)
    assert not low.passed
    assert low.total.observed > 2 * low.total.upper
    rows = loans.assign(x=-loans.x)
    backwards = run(Truth(rows.default.sum() / hazard(rows).sum()), rows)
    assert backwards.total.p_value > 0.5
    assert backwards.p_value < 1e-9
    assert "most clearly in the counts by predicted risk" in repr(backwards)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_right_model_fails_at_about_the_nominal_rate(loans, weighted):
    rng, chance, periods = (
        np.random.default_rng(0),
        3 * loans.truth.to_numpy()[::4],
        loans.age.to_numpy()[::4] % 8,
    )
    weights = rng.lognormal(3, 0.5, len(chance)) if weighted else np.ones(len(chance))
    expected, groups = (
        Expected(chance, chance, chance * (1 - chance)),
        (0 * periods, periods, risk_bands(chance, weights)),
    )
    draws = rng.random((1000, len(chance))) < chance
    counts = ([Counts(codes, events, expected, weights) for codes in groups] for events in draws)
    p_values = np.array([joint_p_value(p_values_of(all_, period=by, risk=band)) for all_, by, band in counts])
    assert 0.02 < np.mean(p_values < 0.05) < 0.075  # 3.5 standard errors about 4.5%


@pytest.mark.parametrize(("censoring", "step"), [("fixed", None), ("random", None), ("random", 1)])
def test_rows_that_an_event_cuts_short_expect_the_right_number(censoring, step):
    rng, rates = np.random.default_rng(0), np.full(40_000, 0.3)
    time, end = rng.exponential(1 / rates), 4.0 if censoring == "fixed" else rng.uniform(1, 9, len(rates))
    time, end = (np.ceil(time), np.ceil(end)) if step else (time, end)
    outcome = Outcome.parse(sf.outcome(np.minimum(time, end), time <= end))
    expected = Expected.of(Constant(rates), outcome, None)
    assert abs(outcome.event.sum() - expected.mean.sum()) < 4 * np.sqrt(expected.variance.sum())


def test_the_challenger_is_a_logistic_regression_and_stability_the_usual_index(loans):
    train, test = loans[loans.age == 1], loans[loans.age == 1].assign(x=lambda rows: rows.x + 0.5)
    found = run(Truth(), test, train=(train[FEATURES], outcome_of(train)))
    rival = LogisticRegression(C=1e9, tol=1e-10).fit(train[FEATURES], train.default)
    assert found.periods.challenger_expected.sum() == pytest.approx(
        rival.predict_proba(test[FEATURES])[:, 1].sum(), rel=0.01
    )
    edges = np.quantile(train.x, np.arange(1, 10) / 10, method="inverted_cdf")
    shares = np.bincount(np.searchsorted(edges, test.x)) / len(test)
    assert dict(found.stability) == pytest.approx(
        {"x": np.sum((shares - 0.1) * np.log(shares / 0.1)), "unemployment": 0}, abs=2e-3
    )


def test_each_refit_sees_only_the_past(loans):
    model = make_pipeline(StandardScaler(), sf.hazards.Weibull(resolution=1))
    with pytest.warns(sf.ExtrapolationWarning, match="older than any"):
        periods = run(model, loans, refit_at=["2021-06-30", "2020-12-31"]).periods
    assert list(periods.fitted_until) == ["2020-12-31"] * 6 + ["2021-06-30"] * 6
    past, rows = loans[loans.date <= "2021-06-30"], loans[loans.date == "2021-09-30"]
    curves = model[-1].fit(past[FEATURES], outcome_of(past)).predict_distribution(rows[FEATURES])
    assert periods.expected["2021-09-30"] == pytest.approx(
        curves.given_survival(rows.age - 1).incidence([1]).sum()
    )
    with pytest.raises(sf.InputError, match="is not a period"):
        run(model, loans, refit_at=["2020-12-30"])


def test_periods_are_paired_by_label_and_put_in_the_order_of_time(loans, found):
    rows = loans.set_axis(loans.index + 1000)
    names = pd.to_datetime(rows.date).dt.strftime("%b %Y").sample(frac=1, random_state=0)
    periods = sf.metrics.backtest(Truth(), rows[FEATURES], outcome_of(rows), names).periods
    assert list(periods.index[:2]) == ["Jan 2019", "Feb 2019"]
    assert list(periods.observed) == list(found.periods.observed)


def test_evaluate_and_d_calibration_can_fail_on_a_panel(loans):
    rare = loans.assign(default=loans.default * (loans.loan % 3 == 0))
    model, y = sf.hazards.Weibull(resolution=1).fit(rare[FEATURES], outcome_of(rare)), outcome_of(loans)
    found = sf.metrics.evaluate(
        model, loans[FEATURES], y, resamples=0, train=(rare[FEATURES], outcome_of(rare))
    )
    assert found.d_calibration.p_value < 1e-9
    assert found.counts.expected.sum() == pytest.approx(rare.default.sum(), rel=0.01)
    assert found.calibration.observed @ found.calibration.share == pytest.approx(loans.default.mean())
    without_ids = sf.outcome(loans.age, loans.default, entry=loans.age - 1)
    assert sf.metrics.d_calibration(without_ids, Constant(hazard(loans, 1 / 3))).p_value < 1e-9
    assert sf.metrics.d_calibration(y, Constant(hazard(loans))).p_value > 0.001


def test_the_command_scores_the_periods_after_the_cut_off(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    loans = loan_months(400, prepayment=0.01).assign(grade=lambda rows: np.where(rows.x > 0, "<b>", "=A"))
    loans.to_csv("panel.csv", index=False, columns=["loan", "date", "age", "x", "grade", "status"])
    economy().to_csv("macro.csv", index=False)
    words = "fit panel.csv --subject loan --period date --age age --cause status --censored-value current"
    assert (
        main(f"{words} --features x --macro macro.csv --until 2020 --model weibull --out m.sf".split()) == 0
    )
    capsys.readouterr()
    words = ["backtest", "m.sf", "panel.csv", "--grade", "grade"]
    assert main([*words, "--json", "--out", "counts.csv"]) == 0
    results, late = json.loads(capsys.readouterr().out)["backtests"], loans[loans.date > "2021"]
    observed = {one["cause"]: one["total"]["observed"] for one in results}
    assert observed == {cause: np.sum(late.status == cause) for cause in ("default", "prepaid")}
    assert set(pd.read_csv("counts.csv").query("by != 'cohort'").groupby(["cause", "by"]).at_risk.sum()) == {
        len(late)
    }
    assert (
        main([*words, "--score-cause", "default", "--refit-at", "2020Q3,2021Q1", "--report", "b.html"]) == 0
    )
    assert re.search(r"2021-04 .* 2021-03\n", capsys.readouterr().out)
    html = (tmp_path / "b.html").read_text("utf-8")
    assert "&lt;b&gt;" in html
    assert "<b>" not in html


def test_the_range_allows_for_the_error_of_the_fit(loans):
    rows = loan_months(1500, seed=1)
    total = run(sf.hazards.Weibull(resolution=1).fit(loans[FEATURES], outcome_of(loans)), rows).total
    # Chance gives a variance of the mean, and a rate learned from d events one of mean ** 2 / d.
    spread = np.sqrt(total.expected + total.expected**2 / loans.default.sum())
    assert total.upper - total.lower == pytest.approx(2 * 1.96 * spread, rel=0.1)


@pytest.mark.filterwarnings("ignore::survflow.ExtrapolationWarning")
def test_no_model_passes_on_its_own_training_rows(loans):
    early = loans[loans.date < "2021"]
    model = sf.hazards.Weibull(resolution=1).fit(early[FEATURES], outcome_of(early))
    for rows in (early, early[early.x > 0], loans):
        with pytest.warns(sf.SurvflowWarning, match="in-sample"):
            found = run(model, rows)
        assert found.in_sample and not found.passed and "cannot be passed" in repr(found)
    assert not run(model, loans[loans.date > "2021"]).in_sample
    assert not run(model, loan_months(1500, seed=1)).in_sample


def test_a_model_that_misses_the_cycle_fails_and_loses_to_the_challenger():
    class Flat(Truth):
        def predict_distribution(self, X):
            return super().predict_distribution(X.assign(unemployment=5.0))

    rows = loan_months(5000)
    found = run(Flat(rows.default.sum() / hazard(rows.assign(unemployment=5.0)).sum()), rows)
    assert found.tests["total"] > 0.5 and max(found.tests["period"], found.tests["drift"]) < 1e-3
    assert not found.passed and found.challenger_wins and "The challenger wins" in repr(found)


def test_cohorts_set_the_twelve_month_pd_against_the_years_defaults(loans, found):
    assert (
        list(found.cohorts.index) == ["2019-01-31", "2020-01-31", "2021-01-31"] and not found.challenger_wins
    )
    members = loans[loans.date == "2020-01-31"]
    year = loans[loans.date.between("2020", "2021") & loans.loan.isin(members.loan)]
    rates = year.groupby("date").unemployment.first()
    chances = -np.expm1(-sum(hazard(members.assign(unemployment=rate)) for rate in rates))
    cohort = found.cohorts.loc["2020-01-31"]
    assert (cohort.at_risk, cohort.observed) == (len(members), year.default.sum())
    assert cohort.expected == pytest.approx(chances.sum())


def test_the_report_has_every_warning_and_the_record(loans, tmp_path):
    model = sf.hazards.Weibull(resolution=1).fit(loans[FEATURES], outcome_of(loans))
    with pytest.warns(sf.ExtrapolationWarning, match="outside the training range"):
        found = run(model, loans.assign(x=loans.x - 20))
    sf.plots.backtest_report(found, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "outside the training range" in page and found.record["Tested data's SHA-256"] in page


@pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")
@pytest.mark.parametrize("until", [None, "2020"])
def test_a_model_saved_without_hashes_still_knows_its_training_rows(loans, until):
    names = {"subject": "loan", "period": "date", "age": "age", "event": "default", "features": ["x"]}
    past, later = sf.io.read_panel(loans, **names, until=until), sf.io.read_panel(loans, **names, since=2021)
    model = past.fit(sf.hazards.Weibull())
    del model.event_hashes_, model.panel_
    found = [sf.metrics.backtest(model, each.X, each.y, each.period).in_sample for each in (past, later)]
    assert found[0] and not (until and found[1])
