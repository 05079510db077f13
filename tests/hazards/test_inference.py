"""Strata, robust errors, residuals and Fine-Gray, against the values that support/inference.R prints."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from r_cohort import r_values, tied_cohort

import survflow as sf
from survflow.hazards import Cox, Weibull, proportionality_test

pytestmark = pytest.mark.filterwarnings("error::survflow.SurvflowWarning")
rules = pytest.mark.parametrize("ties", ["efron", "breslow"])
both = pytest.mark.parametrize("Model", [Cox, Weibull])

D, R = tied_cohort(), r_values()
X, Y = D[["age", "treated", "grade", "site"]], sf.outcome(D.time, D.event, entry=D.entry)
TWO, PLAIN = D[["age", "treated"]], sf.outcome(D.time, D.event)
NEW = pd.DataFrame({"age": [60], "treated": [1], "grade": ["b"], "site": ["north"]})


def assert_as_in_r(name, *values):
    np.testing.assert_allclose(np.concatenate([np.ravel(value) for value in values]), R[name], 1e-6, 1e-9)


@rules
def test_a_stratified_fit_and_its_diagnostics_match_r(ties):
    cox = Cox(ties, strata="site", robust=False).fit(X, Y, D.weight)
    assert_as_in_r(f"{ties} plain", cox.coef_, cox.covariance_, cox.summary().tests)
    for kind in ("martingale", "deviance", "schoenfeld"):
        assert_as_in_r(f"{ties} {kind}", np.ravel(cox.residuals(X, Y, kind, sample_weight=D.weight))[:40])
    test = proportionality_test(cox, X, Y, sample_weight=D.weight)
    assert test.index.tolist() == ["age", "treated", "grade", "GLOBAL"]
    assert_as_in_r(f"{ties} zph", test.T)
    hazard, error = np.reshape(R[f"{ties} curve"], (2, 3))
    assert cox.predict_distribution(NEW).cumulative_hazard([3, 10, 20])[0] == pytest.approx(hazard)
    # R's error is of first order, and 1,000 draws give a standard deviation to about 2%.
    draws = [d.cumulative_hazard([3, 10, 20])[0] for d in cox.posterior_distributions(NEW, 1000)]
    assert np.log(draws).std(axis=0) == pytest.approx(error / hazard, rel=0.08)


@rules
def test_robust_errors_match_r(ties):
    y = sf.outcome(D.time, D.event, entry=D.entry, subject=D.family)
    cox = Cox(ties, strata="site").fit(X, y, D.weight)
    summary = cox.summary()
    assert_as_in_r(f"{ties} robust", cox.covariance_, summary.tests.loc["robust Wald", ["df", "p_value"]])
    assert_as_in_r(f"{ties} table", summary[["hazard_ratio", "lower", "upper", "z", "p_value"]].T)
    assert "Likelihood ratio test" in repr(summary)


def test_scaled_schoenfeld_residuals_match_r():
    found = Cox().fit(TWO, PLAIN).residuals(TWO, PLAIN, "scaled-schoenfeld")
    assert found.index.is_monotonic_increasing
    assert_as_in_r("scaled schoenfeld", found.iloc[:10])


@rules
@pytest.mark.parametrize("entry", ["entry", "none"])
def test_fine_gray_matches_r(ties, entry):
    y = sf.outcome(D.time, cause=D.cause, entry=D.entry * (entry == "entry"))
    cox = Cox(ties, strata="site", fine_gray=2).fit(X.drop(columns="grade"), y, D.weight)
    incidence = cox.predict_distribution(NEW).incidence([5, 15], 2)
    assert_as_in_r(f"{ties} fine-gray {entry}", cox.coef_, cox.standard_errors_, incidence)
    with pytest.raises(sf.InputError, match="cannot condition on an age"):
        cox.predict_distribution(NEW).given_survival(3)
    with pytest.raises(sf.InputError, match="follow a path"):
        cox.predict_path(X[:2], [0, 5], age=3)


def test_fine_gray_matches_cmprsk_and_takes_rows_cut_in_pieces():
    time = D.time + (D.cause == 0) / 2
    whole = Cox("breslow", fine_gray=2).fit(TWO, sf.outcome(time, cause=D.cause))
    assert_as_in_r("crr", whole.coef_)
    cut = np.ceil(time / 2) * (time > 1) + 0.5 * (time <= 1)
    pieces = sf.outcome(
        np.r_[cut, time],
        entry=np.r_[0 * cut, cut],
        cause=np.r_[0 * D.cause, D.cause],
        subject=np.tile(D.index, 2),
    )
    split = Cox("breslow", fine_gray=2).fit(pd.concat([TWO, TWO]), pieces)
    pd.testing.assert_frame_equal(split.summary(), whole.summary())


def test_weibull_inference_matches_r():
    model = Weibull(robust=False).fit(TWO, PLAIN, D.weight)
    summary = model.summary()
    assert_as_in_r("weibull", model.covariance_, summary.p_value, summary.tests.statistic)
    assert summary.hazard_ratio.to_numpy() == pytest.approx(np.exp(-model.shape_ * model.coef_))
    clustered = Weibull(robust=True).fit(TWO, sf.outcome(D.time, D.event, subject=D.family))
    assert_as_in_r("weibull robust", clustered.covariance_)


@both
def test_each_row_twice_leaves_the_default_errors_as_they_are(Model):
    twice = (
        pd.concat([TWO, TWO]),
        sf.outcome(np.tile(D.time, 2), np.tile(D.event, 2), subject=np.tile(D.index, 2)),
    )
    settings = {"ties": "breslow"} if Model is Cox else {}
    once, mended = Model(robust=True, **settings).fit(TWO, PLAIN), Model(**settings).fit(*twice)
    assert mended.standard_errors_ == pytest.approx(once.standard_errors_, rel=1e-5)


def test_the_reading_of_whole_weights_is_a_setting():
    y = sf.outcome([2, 2, 2, 4, 4, 5, 7, 7], [1, 1, 0, 1, 1, 1, 1, 0])
    x, weights = np.array([[1, 0, 1, 1, 1, 0, 0, 0]]).T, np.array([3, 2, 1, 4, 2, 3, 1, 2])
    # R: coxph(Surv(time, event) ~ x, weights = weights)
    assert Cox(weights_as="sampling").fit(x, y, weights).coef_ == pytest.approx([1.6438496])
    assert Cox().fit(x, y, weights + 1e-9).coef_ == pytest.approx([1.6438496])
    with pytest.warns(sf.SurvflowWarning, match="took the whole weights as counts.*weights_as"):
        guessed = Cox().fit(x, y, weights)
    assert guessed.coef_ == pytest.approx(Cox().fit(x.repeat(weights, axis=0), y.repeat(weights)).coef_)
    Cox("breslow").fit(x, y, weights)  # where the readings agree there is no warning
    with pytest.raises(sf.InputError, match="needs whole weights"):
        Cox(weights_as="counts").fit(x, y, weights / 2)


@pytest.mark.parametrize("entry", [None, D.entry])
def test_fine_gray_is_scored_on_its_own_cause(entry):
    y = sf.outcome(D.time, cause=D.cause, entry=entry)
    model = Cox(fine_gray=2).fit(TWO, y)
    expected = sf.metrics.concordance(y, model.predict(TWO), cause=2, sample_weight=D.weight)
    assert model.score(TWO, y, D.weight) == pytest.approx(expected)


def test_counts_are_repeated_rows_under_fine_gray_too():
    y, counts = sf.outcome(D.time, cause=D.cause, entry=D.entry), D["count"].to_numpy()
    weighted = Cox(fine_gray=1, weights_as="counts").fit(TWO, y, counts)
    repeated = Cox(fine_gray=1).fit(TWO.loc[D.index.repeat(counts)], y.repeat(counts))
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary())


@pytest.mark.parametrize("drift", [3, -40, 5000])
def test_a_trend_in_time_leaves_the_fit_as_it_is(drift):
    rng = np.random.default_rng(1)
    z = rng.normal(size=(200, 1)) + 0.3 * rng.normal(size=(200, 24))
    hit = rng.random(z.shape) < 0.03 * np.exp(0.8 * z)
    subject, month = np.nonzero(np.cumsum(hit, axis=1) == hit)
    y = sf.outcome(month + 1, hit[subject, month], entry=month, subject=subject)
    x = z[subject, month][:, None]
    level, drifting = (Cox(robust=True).fit(values, y) for values in (x, x + drift * month[:, None]))
    pd.testing.assert_frame_equal(drifting.summary(), level.summary(), rtol=1e-7)
    if drift > 0:
        with pytest.warns(sf.SurvflowWarning, match="take its trend out"):
            drifting.predict_distribution(x[:1] + drift)


def test_late_entrants_of_huge_risk_do_not_swamp_earlier_risk_sets():
    # One row, of no risk to speak of, links two cohorts whose ages are far apart.
    ages = np.r_[D.age, D.age + 2000, -2000][:, None]
    y = sf.outcome(
        np.r_[D.time, D.time + 99, 300], np.r_[D.event, D.event, 0], entry=np.r_[D.entry, D.entry + 99, 0]
    )
    assert Cox().fit(ages, y).coef_ == pytest.approx(Cox().fit(D[["age"]], Y).coef_)


@both
@pytest.mark.parametrize("sentinel", [-99999, -999999999])
@pytest.mark.parametrize("count", [1, 12])
def test_censored_rows_with_sentinels_count_for_nothing(Model, sentinel, count):
    table = pd.DataFrame({"age": D.age, "untreated": (1 - D.treated) / 100})
    coded = D.index.isin(D.index[D.event == 0][:count])
    ours = Model().fit(table.mask(np.c_[coded, coded], sentinel), PLAIN)
    rest = Model().fit(table[~coded], PLAIN[~coded])
    assert ours.coef_ == pytest.approx(rest.coef_, rel=1e-4)
    assert ours.standard_errors_ == pytest.approx(rest.standard_errors_, rel=1e-4)
    curves = [model.predict_distribution(table[:5]).survival([4, 15]) for model in (ours, rest)]
    np.testing.assert_allclose(*curves, rtol=1e-3)


def test_a_sentinel_that_is_last_to_fail_counts_for_nothing():
    y = sf.outcome(np.r_[D.time, 100], np.r_[D.event, 1])
    found = Cox().fit(np.r_[D.age, -99999][:, None], y)
    assert found.coef_ == pytest.approx(Cox().fit(D[["age"]], PLAIN).coef_)


def test_each_stratum_has_its_own_baseline(tmp_path):
    table = D[["site", "treated"]].assign(site=D.site.where(D.event.eq(1) | D.age.lt(50), "quiet"))
    y = sf.outcome(D.time, cause=D.cause)
    Cox("breslow", strata=["site", 1]).fit(table, y).save(tmp_path / "cox.sf")
    cox = sf.load(tmp_path / "cox.sf")
    assert len(cox.baseline_) == len(cox.strata_names_) == 6
    found = cox.predict_distribution(table)
    for (site, _), rows in table.groupby(["site", "treated"]).indices.items():
        own = sf.censoring.NelsonAalen().fit(None, y[rows]).predict_distribution()
        expected = [0, 0] if site == "quiet" else own.incidence([2, 6], 2)[0]
        assert found[rows[:1]].incidence([2, 6], 2)[0] == pytest.approx(expected)
        assert found[rows[:1]].mean(6) == pytest.approx(own.mean(6))
    with pytest.raises(sf.InputError, match="stratum is missing in row 0"):
        cox.predict(table.assign(site=None))
    with pytest.raises(sf.InputError, match="not seen in training"), pytest.warns(sf.SurvflowWarning):
        cox.predict(table.assign(site="west"))
    with pytest.raises(sf.InputError, match="Did you mean 'site'"):
        Cox(strata="sites").fit(table, y)


def test_a_stratum_without_weight_counts_as_unseen():
    kept = (D.site != D.site.iloc[0]).to_numpy()
    weighted, dropped = Cox(strata="site").fit(X, Y, kept * 1.0), Cox(strata="site").fit(X[kept], Y[kept])
    assert weighted.strata_names_ == dropped.strata_names_
    np.testing.assert_allclose(weighted.coef_, dropped.coef_)
    with pytest.raises(sf.InputError, match="stratum was not seen in training"):
        weighted.predict_distribution(X[:1])


def test_strata_go_by_label_and_forgive_round_off():
    table = pd.DataFrame({1: D.treated, 0: D.age})
    cox = Cox(strata=1).fit(table, sf.outcome(D.time / 10 + D.treated / 20, D.event))
    assert cox.coef_ == pytest.approx(Cox(strata="treated").fit(TWO, PLAIN).coef_)
    found = cox.predict_distribution(table[[0, 1]])
    np.testing.assert_array_equal(found.survival([0.3, 0.35]), found.survival(np.float32([0.3, 0.35])))
    assert found[:0].survival([1]).shape == (0, 1)


def test_matched_pairs_give_the_ratio_of_discordant_pairs():
    rng, pairs = np.random.default_rng(0), 2500
    time = rng.exponential([1, 2], (pairs, 2))
    table = np.c_[np.tile([1, 0], pairs), np.arange(pairs).repeat(2)]
    first = np.sum(time[:, 0] < time[:, 1])
    cox = Cox(strata=1).fit(table, sf.outcome(time.ravel(), True))
    assert cox.coef_ == pytest.approx([np.log(first / (pairs - first))])
    assert cox.standard_errors_ == pytest.approx([np.sqrt(1 / first + 1 / (pairs - first))])


def test_weibull_bands_match_the_delta_method():
    rng = np.random.default_rng(3)
    model = Weibull().fit(None, sf.outcome(5 * rng.weibull(2, 2000), True))
    scale = np.exp(model.intercept_)
    # Without censoring, the log cumulative hazard at the scale has variance 1.1087 / n.
    hazards = -np.log(np.ravel(model.credible_band(np.empty((1, 0)), [scale], 0.9)))
    assert np.log(hazards) == pytest.approx(np.array([1, -1]) * 1.645 * np.sqrt(1.1087 / 2000), rel=0.06)


@both
def test_a_draw_is_the_same_for_any_rows_and_bands_widen_where_data_are_thin(Model):
    model = Model().fit(TWO, sf.outcome(D.time, cause=D.cause))
    few, more = model.posterior_distributions(TWO[5:7], 3), model.posterior_distributions(TWO, 20)
    np.testing.assert_allclose(few[2].incidence([9], 2), more[2][5:7].incidence([9], 2))
    rows = pd.DataFrame({"age": [50, 73], "treated": 0})
    lower, upper = model.credible_band(rows, [4], cause=1)
    fitted = model.predict_distribution(rows).incidence([4], 1)
    assert np.all((lower < fitted) & (fitted < upper))
    assert np.diff(np.log(upper / lower)[:, 0]) > 0


@pytest.mark.parametrize("name", ["Cox", "Cox-causes", "Weibull", "Weibull-causes"])
def test_an_older_file_has_a_summary_and_says_what_it_lacks(name):
    model = sf.load(Path(__file__).parents[1] / "saved" / f"{name}.sf")
    for setting in ("robust", "strata", "weights_as", "fine_gray"):  # as in an older pickle
        vars(model).pop(setting, None)
    model = pickle.loads(pickle.dumps(model))
    assert model.summary().coef.tolist() == model.coef_.ravel().tolist()
    assert "no likelihood-ratio test" in repr(model.summary())
    with pytest.raises(sf.InputError, match=r"earlier release.*Fit it again"):
        model.credible_band(pd.DataFrame({"gearing": [0], "income": [50], "grade": ["A"]}), [3])


def test_a_chance_of_zero_after_the_last_event_is_warned_of():
    y = sf.outcome(D.time, D.event & (D.time < 15))
    for cox in (Cox(), Cox(strata="treated")):
        seasoned = cox.fit(TWO, y).predict_distribution(TWO[:1]).given_survival(16)
        with pytest.warns(sf.ExtrapolationWarning, match="exactly 0"):
            assert seasoned.incidence([3]) == 0
