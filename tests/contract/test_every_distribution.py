"""What every kind of Distribution promises. The survival curve is the oracle for every other method."""

import functools
import inspect
import pickle
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from catalogue import NEW, SURVIVAL_MODELS, X, Y, fitted, flow_with_detail, fresh, outcome_with

import survflow as sf
from survflow.core._derived import ScaledHazard

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")

ROWS, TIMES, PROBS = NEW[:4], np.array([0.7, 3.3, 8.1, 19.9]), np.array([0.05, 0.3, 0.5, 0.8])
AGES, FACTORS = np.array([0.0, 0.5, 2.0, 4.0]), np.array([0.05, 0.5, 1.0, 6.0])


@functools.cache
def competing(name):
    return fresh(name).fit(X, outcome_with("cause"))


def beran_in_blocks():
    with mock.patch("survflow.censoring._local._CURVE_CELLS", 1):
        return fitted("Beran").predict_distribution(ROWS)


def flow_from_a_key(causes):
    flow = sf.nn.Flow(2, key=jax.random.key(0), causes=causes, time_scale=8.0, base="gumbel")
    return sf.nn.as_distribution(flow(5 * np.sin(np.arange(8.0)).reshape(4, 2)))


def flow_with_everything():
    """A cured fraction and a point mass."""
    return sf.load(Path(__file__).parents[1] / "saved" / "FlowSurvival-stages.sf").predict_distribution(ROWS)


def fine_and_gray():
    return sf.hazards.Cox(fine_gray="default").fit(X, outcome_with("cause"))


def stressed(d):
    return d.map_causes(lambda part, _: ScaledHazard(part, FACTORS))


MAKERS = {name: lambda name=name: fitted(name).predict_distribution(ROWS) for name in SURVIVAL_MODELS}
MAKERS |= {
    f"{name} with causes": lambda name=name: competing(name).predict_distribution(ROWS)
    for name in ("FlowSurvival", "AalenJohansen", "Cox", "Weibull", "SmoothBackfitting", "SurvivalForest")
}
for base in (
    "FlowSurvival",
    "FlowSurvival with causes",
    "Beran",
    "ParetoTailed",
    "Cox with causes",
    "Weibull with causes",
):
    MAKERS[f"{base}, remaining"] = lambda base=base: MAKERS[base]().given_survival(AGES)
    MAKERS[f"{base}, stressed"] = lambda base=base: stressed(MAKERS[base]())
PATH = {"X": NEW[:8], "start": [0, 0, 0, 0, 1, 3, 5, 9], "subject": [0, 1, 2, 3] * 2}
MAKERS |= {
    "FlowSurvival, on a path": lambda: fitted("FlowSurvival").predict_path(**PATH),
    "Cox with causes, on a path": lambda: competing("Cox").predict_path(**PATH),
    "Cox with strata": lambda: sf.hazards.Cox(strata="grade").fit(X, Y).predict_distribution(ROWS),
    "Cox with a frailty": lambda: (
        sf.hazards.Cox(frailty=True)
        .fit(X, sf.outcome(Y["time"], Y["event"], subject=np.arange(len(Y)) // 4 * 2 + (Y["time"] > 5)))
        .predict_distribution(ROWS)
    ),
    "Fine and Gray": lambda: fine_and_gray().predict_distribution(ROWS),
    "Beran, in blocks": beran_in_blocks,
    "FlowSurvival, warped": lambda: flow_with_detail().predict_distribution(ROWS),
    "FlowSurvival with causes, on a path": lambda: competing("FlowSurvival").predict_path(**PATH),
    "FlowSurvival, cured": flow_with_everything,
    "FlowSurvival, cured and remaining": lambda: flow_with_everything().given_survival(AGES),
    "Flow with causes": lambda: flow_from_a_key(2),
    "Pareto fit": lambda: sf.extremes.fit_gpd(Y["time"], 5.0, Y["event"]).distribution(4),
    "Pareto law": lambda: sf.extremes.fit_gpd(Y["time"], 5.0, Y["event"])._pareto(4),
}


@functools.cache
def made(name):
    return MAKERS[name]()


@pytest.fixture(params=MAKERS)
def d(request):
    return made(request.param)


def descendants(cls):
    return {found for child in cls.__subclasses__() for found in {child} | descendants(child)}


def test_no_kind_of_distribution_is_left_out():
    for name in sf.__all__:
        getattr(sf, name)
    ours = {cls for cls in descendants(sf.Distribution) if cls.__module__.startswith("survflow.")}
    covered = {
        cls
        for name in MAKERS
        for part in (made(name), *made(name).cause_specific())
        for cls in type(part).mro()
    }
    assert {cls for cls in ours if not inspect.isabstract(cls)} <= covered


def test_the_curves_are_one_curve(d):
    grid = np.r_[0, np.geomspace(1e-6, 1e6, 200), np.inf]
    survival = d.survival(grid)
    assert survival.shape == (4, len(grid))
    assert survival.dtype == np.float64
    assert np.all(survival[:, 0] == 1)
    assert np.all(np.diff(survival) <= 1e-12)
    assert np.all(survival >= 0)
    np.testing.assert_allclose(np.exp(-d.cumulative_hazard(grid)), survival)
    np.testing.assert_allclose(d.incidence(grid), 1 - survival, atol=1e-12)
    np.testing.assert_allclose(d.density(TIMES), d.hazard(TIMES) * d.survival(TIMES), atol=1e-12)
    assert np.all(d.hazard(grid[:-1]) >= 0)
    assert np.all(d.density(grid[:-1]) >= 0)


def test_where_the_curve_slopes_the_hazard_is_its_slope(d):
    slope = (d.cumulative_hazard(TIMES + 1e-6) - d.cumulative_hazard(TIMES - 1e-6)) / 2e-6
    np.testing.assert_allclose(d.hazard(TIMES)[slope > 0], slope[slope > 0], rtol=1e-4)


def test_rows_and_times_can_be_asked_for_in_any_way(d):
    whole = d.survival(TIMES)
    for rows in (2, -1, slice(1, 3), [3, 0, 0], np.array([True, False, True, False]), []):
        np.testing.assert_allclose(d[rows].survival(TIMES), whole[rows].reshape(-1, 4), rtol=1e-4)
        np.testing.assert_array_equal(d[rows].follow_up, np.ravel(d.follow_up[rows]))
    np.testing.assert_allclose(d.survival(TIMES[::-1]), whole[:, ::-1])
    np.testing.assert_allclose(d.survival(TIMES[:, None])[:, 0], np.diag(whole), rtol=1e-4)
    np.testing.assert_allclose(d.survival(TIMES[1]), whole[:, [1]], rtol=1e-4)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(d)).survival(TIMES), whole)
    assert len(list(d)) == len(d) == 4
    assert d.survival([]).shape == (4, 0)
    none = d[[]]
    assert (none.quantile([0.5]).shape, none.mean().shape, none.sample(3).shape) == ((0, 1), (0,), (0, 3))


def test_a_quantile_is_the_first_time_that_reaches_its_probability(d):
    times = d.quantile(PROBS)
    reached = np.isfinite(times)
    assert np.all((d.incidence(times * (1 + 1e-6)) >= PROBS - 1e-6) == reached)
    assert np.all(d.incidence(times * (1 - 1e-6)) <= PROBS + 1e-6)


def test_the_mean_is_the_area_under_the_curve(d):
    grid = np.linspace(0, 15, 3001)
    np.testing.assert_allclose(d.mean(15), np.trapezoid(d.survival(grid), grid), rtol=1e-3)
    np.testing.assert_allclose(d.mean([0, 15, 0, 15]), d.mean(15) * [0, 1, 0, 1], rtol=1e-6)
    grid = np.geomspace(1e-5, 1e12, 40_000)
    area = np.trapezoid(d.survival(grid) - d.survival(np.inf), grid)
    endless = d.survival(1e12)[:, 0] * 1e12 > 1
    np.testing.assert_allclose(d.mean(), np.where(endless, np.inf, area), rtol=2e-3)


def test_samples_follow_the_curves_and_the_seed(d):
    times, causes = d.sample_with_cause(4000, seed=1)
    np.testing.assert_array_equal(d.sample(4000, seed=1), times)
    assert not np.array_equal(d.sample(50, seed=1), d.sample(50, seed=2))
    for cause in d.causes or (1,):
        shares = np.mean((times[:, :, None] <= TIMES) & (causes == cause)[:, :, None], axis=1)
        np.testing.assert_allclose(shares, d.incidence(TIMES, cause), atol=4 * 0.5 / np.sqrt(4000))


def test_the_causes_add_up(d):
    each = np.array([d.incidence(TIMES, cause) for cause in d.causes or (1,)])
    np.testing.assert_allclose(each.sum(axis=0), d.incidence(TIMES), atol=1e-9)
    assert np.all(np.diff(each) >= 0)
    cause = (d.causes or (1,))[0]
    np.testing.assert_allclose(d.incidence(TIMES[:, None], cause)[:, 0], np.diag(each[0]), atol=1e-4)


def test_the_remaining_time_is_a_ratio_of_survivals(d):
    if d is made("Fine and Gray"):  # it does not know who is still free of the other causes
        with pytest.raises(sf.InputError, match="cannot condition"):
            d.given_survival(AGES)
        return
    remaining, ages = d.given_survival(AGES), AGES[:, None]
    assert remaining.causes == d.causes
    np.testing.assert_allclose(
        remaining.survival(TIMES) * d.survival(ages), d.survival(ages + TIMES), atol=1e-6
    )
    np.testing.assert_allclose(
        remaining.mean(10) * d.survival(ages)[:, 0], d.mean(AGES + 10) - d.mean(AGES), rtol=1e-3
    )
    for cause in d.causes:
        expected = d.incidence(ages + TIMES, cause) - d.incidence(ages, cause)
        np.testing.assert_allclose(remaining.incidence(TIMES, cause) * d.survival(ages), expected, atol=2e-4)


def test_bad_arguments_are_refused_by_name(d):
    for message, call in {
        "times must be 0 or more": lambda: d.survival([-1]),
        "times is missing": lambda: d.hazard([np.nan]),
        "times has shape": lambda: d.density(np.ones((3, 2))),
        r"probs must lie in \[0, 1\]": lambda: d.quantile([50]),
        "horizon is negative": lambda: d.mean(-1),
        "n must be a whole number": lambda: d.sample(0),
        "t has 2 values for 4 rows": lambda: d.given_survival([1, 2]),
        "Unknown cause 'fraud'": lambda: d.incidence([1], "fraud"),
    }.items():
        with pytest.raises(sf.InputError, match=message):
            call()
