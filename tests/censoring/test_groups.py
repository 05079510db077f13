"""Intervals and tests for groups. Values marked R are printed by support/inference.R."""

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

pytestmark = pytest.mark.filterwarnings("error::survflow.SurvflowWarning")
scales = pytest.mark.parametrize("scale", ["log", "log-log"])

D, R = tied_cohort(), r_values()
Y, LATE, CAUSES = (
    sf.outcome(D.time, D.event),
    sf.outcome(D.time, D.event, entry=D.entry),
    sf.outcome(D.time, cause=D.cause),
)
AT, Z = [3, 10, 20], stats.norm.ppf(0.975)


@pytest.mark.parametrize("rho", [0, 1])
def test_the_tests_match_r(rho):
    given = {"strata": D.site, "sample_weight": D["count"]}
    found = logrank_test(Y, D.grade, weighting=["log-rank", "peto"][rho], **given)
    assert [found.statistic] == pytest.approx(R[f"survdiff {rho}"])
    assert found.p_value == pytest.approx(np.exp(-found.statistic / 2))  # two degrees of freedom
    grays = [gray_test(CAUSES, D.grade, cause, rho=rho, **given).statistic for cause in (1, 2)]
    assert grays == pytest.approx(R[f"gray {rho}"])


def test_the_log_rank_test_with_entry_matches_r():
    assert [logrank_test(LATE, D.grade, strata=D[["site"]]).statistic] == pytest.approx(R["log-rank entry"])


@pytest.mark.parametrize(
    ("weighting", "statistic"), [("gehan", 1.24346249), ("tarone-ware", 2.21839668), ((0.5, 2), 5.07270042)]
)
def test_other_weightings_match_lifelines(weighting, statistic):
    # lifelines.statistics.multivariate_logrank_test(d.time, d.grade, d.event, weightings=...)
    assert logrank_test(Y, D.grade, weighting=weighting).statistic == pytest.approx(statistic)


@scales
def test_medians_and_restricted_means_match_r(scale):
    found = compare_groups(LATE, D.treated, horizon=20, scale=scale, sample_weight=D["count"])
    table = found.table.assign(error=lambda t: (t.restricted_mean_upper - t.restricted_mean) / Z)
    columns = ["median", "median_lower", "median_upper", "restricted_mean", "error"]
    assert table[columns].to_numpy().T.ravel() == pytest.approx(R[f"{scale} table"])
    *_, control, treated, one, other = R[f"{scale} table"]
    difference = found.differences.set_index("quantity").loc["restricted_mean", "difference":]
    assert difference.tolist() == pytest.approx(
        treated - control + Z * np.hypot(one, other) * np.array([0, -1, 1])
    )


@scales
def test_bands_match_r(scale):
    clustered = sf.outcome(D.time, D.event, entry=D.entry, subject=D.family)
    band = KaplanMeier(robust=True).fit(None, clustered, D.weight).survival_band(AT, scale=scale)
    assert np.ravel(band) == pytest.approx(R[f"{scale} robust band"])
    late = sf.outcome(D.time, cause=D.cause, entry=D.entry)
    band = AalenJohansen(robust=True).fit(None, late, D.weight).incidence_band(AT, 2, scale=scale)
    assert np.ravel(band) == pytest.approx(R[f"{scale} incidence robust"])
    band = AalenJohansen().fit(None, CAUSES, D["count"]).incidence_band(AT, 2, scale=scale)
    assert np.ravel(band) == pytest.approx(R[f"{scale} incidence"])


@pytest.mark.parametrize("robust", [False, True])
def test_the_time_lost_to_a_cause_matches_r(robust):
    estimate, _, upper = AalenJohansen(robust=robust).fit(None, CAUSES).restricted_mean(20, cause=2)
    assert [estimate, (upper - estimate) / Z] == pytest.approx(R["time lost"])


def test_a_median_on_a_flat_stretch():
    # R: quantile(survfit(Surv(1:4) ~ 1), 0.5) is 2.5, with the interval (1, NA)
    curve = KaplanMeier().fit(None, sf.outcome([1, 2, 3, 4], True))
    assert curve.quantile_interval(scale="log") == (2.5, 1, np.inf)
    assert curve.predict_distribution().quantile([0.5]) == 2
    assert curve.predict_distribution().survival([4]) == 0


@pytest.mark.parametrize("Model", [KaplanMeier, AalenJohansen, NelsonAalen])
def test_a_curve_without_events_stays_at_one(Model):
    curve = Model().fit(None, sf.outcome([4, 9, 12, 12, 20], False))
    assert curve.predict_distribution().survival([0, 10, 20]).tolist() == [[1, 1, 1]]
    assert curve.predict_distribution().mean(15) == 15
    if Model is not NelsonAalen:
        assert np.ravel(curve.survival_band([10])).tolist() == [1, 1]
        assert curve.restricted_mean(15) == (15, 15, 15)
        assert curve.quantile_interval() == (np.inf,) * 3


def test_a_group_without_events_is_compared_too():
    group = pd.Categorical(
        np.where(D.event.eq(0) & D.age.gt(50), "quiet", "rest"), ["rest", "unused", "quiet"]
    )
    found = compare_groups(CAUSES, group, horizon=10)
    assert found.table.index.tolist() == ["rest", "quiet"]
    assert found.table.loc["quiet", ["events", "median", "restricted_mean"]].tolist() == [0, np.inf, 10]
    assert found.differences.quantity.tolist() == ["restricted_mean"]
    by_cause = compare_groups(CAUSES, group, horizon=10, cause="2", reference="quiet")
    rest = AalenJohansen().fit(None, CAUSES[group == "rest"])
    assert by_cause.differences.difference.tolist() == pytest.approx(
        [rest.predict_distribution().incidence([10], 2).item(), rest.restricted_mean(10, cause=2).estimate]
    )
    assert by_cause.test.statistic == gray_test(CAUSES, group, 2).statistic


def test_groups_follow_their_labels():
    table = D.set_axis([f"id{k}" for k in D.index])
    found = logrank_test(sf.outcome(table.time, table.event), table.grade[::-1])
    assert found.statistic == logrank_test(Y, D.grade).statistic


def test_refusals():
    for message, y, group, settings in [
        ("only the group 'a'", Y, "a", {}),
        ("group is missing in row 0", Y, D.grade.shift(), {}),
        ("There are 120 groups", Y, D.index, {}),
        ("no two are at risk together", Y, D.grade, {"strata": D.grade}),
        ("no events", sf.outcome(D.time, False), D.grade, {}),
        ("Use one of 1, 2", CAUSES, D.grade, {"cause": 3}),
        ("Did you mean 'gehan'", Y, D.grade, {"weighting": "gehen"}),
        ("reference must be one of", Y, D.grade, {"reference": "z"}),
        ("interval censoring", sf.outcome(D.time, upper=D.time + 1), D.grade, {}),
    ]:
        with pytest.raises(sf.InputError, match=message):
            compare_groups(y, group, **settings)


def test_subjects_with_several_events_are_warned_of():
    relapse = sf.outcome([2, 5, 3, 6, 6], [1, 1, 1, 0, 0], entry=[0, 2, 0, 0, 0], subject=[1, 1, 2, 3, 4])
    for Model in (KaplanMeier, AalenJohansen):
        with pytest.warns(sf.SurvflowWarning, match="go on after an event"):
            Model().fit(None, relapse)
    NelsonAalen().fit(None, relapse)  # its curve is then the mean number of events
