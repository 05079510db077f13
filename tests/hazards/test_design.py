"""Errors that follow the design by default. Values marked R are printed by support/design.R."""

import numpy as np
import pandas as pd
import pytest
from r_cohort import r_values, tied_cohort
from scipy import stats

import survflow as sf
from survflow.censoring import (
    AalenJohansen,
    KaplanMeier,
    NelsonAalen,
    compare_groups,
    gray_test,
    logrank_test,
)
from survflow.hazards import Cox, Weibull, proportionality_test

D, R = tied_cohort(), r_values("design")
TWO, Y = D[["age", "treated"]], sf.outcome(D.time, D.event)
FAMILIES = sf.outcome(D.time, D.event, entry=D.entry, subject=D.family)
Z = stats.norm.ppf(0.975)


def repeated(values, times=4):
    return np.tile(values, times)


@pytest.mark.parametrize("Model", [Cox, Weibull, KaplanMeier, NelsonAalen, AalenJohansen])
@pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")
def test_the_default_is_robust_only_where_the_design_needs_it(Model):
    def is_robust(y, weights=None, **settings):
        return Model(**settings).fit(None, y, weights).robust_

    def halves(first_is_event):
        ends = np.r_[D.event * first_is_event, D.event]
        return sf.outcome(
            np.r_[D.time / 2, D.time], ends, entry=np.r_[0 * D.time, D.time / 2], subject=repeated(D.index, 2)
        )

    assert is_robust(Y, D.weight) and is_robust(FAMILIES) and is_robust(halves(True))
    assert not (is_robust(Y) or is_robust(Y, D["count"]) or is_robust(halves(False)))
    assert not is_robust(FAMILIES, D.weight, robust=False)
    with pytest.raises(sf.InputError, match="robust must be"):
        is_robust(Y, robust="yes")


def test_weighted_errors_and_scaled_residuals_match_r():
    cox = Cox().fit(TWO, Y, D.weight)
    residuals = cox.residuals(TWO, Y, "scaled-schoenfeld", sample_weight=D.weight)
    assert np.r_[cox.standard_errors_, np.ravel(residuals)[:20]] == pytest.approx(R["weighted"], rel=1e-5)
    assert Cox(weights_as="sampling").fit(TWO, Y, D["count"]).robust_


def test_an_aliased_column_leaves_the_scaled_residuals_as_they_are():
    padded = TWO.assign(months=12 * D.age)
    with pytest.warns(sf.SurvflowWarning, match="cannot estimate 'months'"):
        found = Cox().fit(padded, Y).residuals(padded, Y, "scaled-schoenfeld")
    expected = Cox().fit(TWO, Y).residuals(TWO, Y, "scaled-schoenfeld").assign(months=0.0)
    pd.testing.assert_frame_equal(found, expected)


def test_the_robust_log_rank_test_and_mean_count_match_r():
    found = logrank_test(FAMILIES, D.grade, strata=D.site, sample_weight=D.weight)
    assert [found.statistic] == pytest.approx(R["robust score"])
    lower, upper = NelsonAalen().fit(None, FAMILIES, D.weight).cumulative_hazard_band([3, 10, 20])
    hazard = np.sqrt(lower * upper)
    assert np.r_[hazard, hazard * np.log(upper / hazard) / Z] == pytest.approx(R["nelson-aalen"])


def test_copies_of_a_subject_and_the_scale_of_weights_change_no_test():
    def statistics(rows, scale):
        d = D.iloc[rows].reset_index()
        y, causes = (sf.outcome(d.time, cause=ends, subject=d["index"]) for ends in (d.event, d.cause))
        X, weights = d[["age", "treated"]], scale * d.weight
        cox = Cox("breslow").fit(X, y, weights)
        return np.r_[
            np.ravel(cox.summary().tests),
            np.ravel(Weibull().fit(X, y, weights).summary().tests),
            proportionality_test(cox, X, y, sample_weight=weights).statistic,
            np.ravel(cox.credible_band(TWO[:2], [5])),
            logrank_test(y, d.grade, sample_weight=weights).statistic,
            gray_test(causes, d.grade, 1, sample_weight=weights).statistic,
        ]

    assert statistics(repeated(D.index), 1000.1) == pytest.approx(statistics(D.index, 1), rel=1e-4)


def test_grays_robust_test_agrees_with_his_own_for_independent_rows():
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=20_000)
    time, limit = rng.exponential(size=20_000), rng.exponential(1 + 3 * group)
    y = sf.outcome(np.minimum(time, limit), cause=rng.choice([1, 2, 2], 20_000) * (time < limit))
    assert gray_test(y, group, 1, robust=True).statistic == pytest.approx(
        gray_test(y, group, 1).statistic, rel=0.05
    )


@pytest.mark.parametrize("rows", [600, 30_000])  # the larger has more subjects than are kept apart
def test_each_stratum_has_its_own_robust_band(rows):
    rng = np.random.default_rng(0)
    arm, time = np.arange(rows) % 2, rng.exponential(size=rows)
    y, weights = sf.outcome(time, True), np.where(arm, rng.lognormal(0, 1, rows), 0.3)
    draws = Cox(strata=0).fit(arm[:, None], y, weights).posterior_distributions([[0], [1]], 256)
    found = np.log([draw.cumulative_hazard([0.1, 0.7, 2]) for draw in draws]).std(axis=0)
    for k in (0, 1):
        lower, upper = (
            NelsonAalen().fit(None, y[arm == k], weights[arm == k]).cumulative_hazard_band([0.1, 0.7, 2])
        )
        assert found[k] == pytest.approx(np.log(upper / lower) / (2 * Z), rel=0.1)


def test_a_robust_band_is_the_jackknife_of_the_prediction():
    X, y = D[["age", "treated", "site"]], sf.outcome(D.time + D.index / 1000, cause=D.cause, subject=D.family)

    def log_odds(distribution):  # of one row's hazard to another's, in another stratum
        hazards = np.log(distribution.cumulative_hazard([8])[:, 0])
        return np.r_[hazards, np.diff(hazards)]

    rows = X.groupby("site").head(1)
    # With 25 independent copies, the errors are a fifth as large, and so small that all is linear.
    copies = np.tile(y, 25)
    copies["subject"] += 100 * np.arange(25).repeat(len(y))
    cox = Cox("breslow", strata="site").fit(
        pd.concat([X] * 25, ignore_index=True), copies, repeated(D.weight, 25)
    )
    nudged = Cox("breslow", strata="site", robust=False)
    moves = [
        log_odds(nudged.fit(X, y, D.weight * (1 + 1e-5 * (D.family == family))).predict_distribution(rows))
        for family in D.family.unique()
    ]
    expected = np.linalg.norm(moves - log_odds(cox.predict_distribution(rows)), axis=0) / 1e-5
    found = np.std([log_odds(draw) for draw in cox.posterior_distributions(rows, 512)], axis=0)
    assert found == pytest.approx(expected / 5, rel=0.03)


def test_a_paired_difference_has_the_paired_error():
    rng = np.random.default_rng(0)
    times = rng.exponential(size=(200, 1)) + rng.exponential(0.2, (200, 2))
    y = sf.outcome(times.ravel(), True, subject=np.arange(400) // 2)
    found = compare_groups(y, np.arange(400) % 2, horizon=2).differences.set_index("quantity")
    gaps = np.diff(np.minimum(times, 2))
    expected = gaps.mean() + Z * gaps.std() / np.sqrt(200) * np.array([0, -1, 1])
    assert found.loc["restricted_mean", "difference":].tolist() == pytest.approx(expected)


def test_the_table_at_risk_and_pairwise_tests_match_r():
    table = sf.censoring.risk_table(Y, [0, 5, 12], D.treated)
    at_risk, *ends = np.reshape(R["risk table"], (3, 2, 3))
    assert table.T.to_numpy().ravel().tolist() == np.ravel([at_risk, *np.cumsum(ends, axis=2)]).tolist()
    pairs = sf.censoring.pairwise_logrank_tests(Y, D.grade).set_index(["group", "other"])
    assert [pairs.statistic["a", "c"]] == pytest.approx(R["pair"])
    assert pairs.p_holm.min() == pytest.approx(3 * pairs.p_value.min())


def test_a_stratified_score_compares_within_strata():
    X, y = D[["age", "site", "treated"]], sf.outcome(D.time, D.event, entry=D.entry)
    assert [Cox(strata=["site", "treated"]).fit(X, y).score(X, y)] == pytest.approx(R["concordance"])


def test_two_strata_with_a_gap_are_explained():
    kept = ((D.site != "north") | (D.grade != "c")).to_numpy()
    X, y = D.loc[kept, ["grade", "age", "site"]], Y[kept]
    cox = Cox(strata=["site", "grade"]).fit(X, y)
    found = sf.explain.contributions(cox, X[:5], 5, background=X)
    np.testing.assert_allclose(found.values.sum(axis=1) + found.baseline, found.risk)
    with pytest.warns(sf.SurvflowWarning, match="stay in a known stratum"):
        effect = sf.explain.effect(cox, X, "site", time=5, level=None)
    north = cox.predict_distribution(X[X.grade != "c"].assign(site="north"))
    assert effect.risk[0] == pytest.approx(north.incidence([5]).mean())
    assert len(sf.metrics.permutation_importance(cox, X, y)) == 3


@pytest.mark.parametrize("column", [D.weight, np.arange(120) ** 2])
def test_strata_from_a_continuous_column_are_refused(column):
    with pytest.raises(sf.InputError, match="into bands"):
        Cox(strata="size").fit(TWO.assign(size=column), Y)
