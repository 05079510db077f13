import numpy as np
import pandas as pd
import pytest
from r_cohort import tied_cohort
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

import survflow as sf
from survflow.censoring import (
    Beran,
    CensoringModel,
    KaplanMeier,
    KNNBeran,
    effective_sample_size,
    ipcw_weights,
)

pytestmark = pytest.mark.filterwarnings("ignore:Nobody at risk")


def tied_sample(rows=60, late=False, seed=0):
    rng = np.random.default_rng(seed)
    time = rng.integers(0, 12, rows).astype(float)
    entry = np.floor(time * rng.random(rows)) * late
    return rng.normal(size=(rows, 1)), time, rng.random(rows) < 0.6, entry


def by_hand(time, event, entry, weight, start, stop, left):
    """P(C > stop | C > start), or P(C >= stop | ...), without any jump to 0."""
    survival = 1.0
    for t in np.unique(time[~event]):
        if (t > start or start == 0) and (t < stop if left else t <= stop):
            outlive = weight[(time > t) & ((entry < t) | (entry == 0))].sum()
            survival *= outlive / (outlive + weight[(time == t) & ~event].sum()) if outlive else 1.0
    return survival


def nearest(gaps, k):
    return 1.0 * (gaps <= np.sort(gaps)[k - 1])


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(
    ("model", "kernel", "levels", "paired"),
    [
        (KaplanMeier(), lambda gaps: 1.0 * np.isfinite(gaps), 3, False),
        (KaplanMeier(), lambda gaps: 1.0 * np.isfinite(gaps), 3, True),
        (Beran(0.7, standardize=False), lambda gaps: np.exp(-((gaps / 0.7) ** 2) / 2), 1000, True),
        (KNNBeran(9), lambda gaps: nearest(gaps, 9), 1000, True),
    ],
)
def test_leave_one_out_is_exact_at_any_time(model, kernel, levels, paired, late):
    X, time, event, entry = tied_sample(late=late)
    weight = 0.3 + np.random.default_rng(1).integers(levels, size=60) / levels
    subject = np.arange(60) % 30 if paired else np.arange(60)
    entry[30:] *= entry[30:] != time[:30]
    entry[:30] *= entry[:30] != time[30:]
    y = sf.outcome(time, event, entry=entry, subject=subject)
    times, left = np.c_[time, np.tile([0, 3, 3, 11, 50], (60, 1))], [True, False, True, False, False, True]
    expected = np.empty(times.shape)
    for i, j in np.ndindex(times.shape):
        unusable = (subject == subject[i]) | (event & (time == 0))  # the latter were never at risk
        local = weight * kernel(np.where(unusable, np.inf, np.abs(X - X[i])[:, 0]))
        expected[i, j] = by_hand(time, event, entry, local, entry[i], times[i, j], left[j])
    found = CensoringModel(model, X, y, weight).own_survival(times, left=left)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    weights = ipcw_weights(X, y, model, sample_weight=weight)
    np.testing.assert_allclose(weights, event / expected[:, 0], rtol=1e-5)


def test_kaplan_meier_weights_are_the_jumps_of_the_curve():
    _, time, event, _ = tied_sample()
    weights = ipcw_weights(None, sf.outcome(time, event), leave_one_out=False)
    curve = KaplanMeier().fit(None, sf.outcome(time, event)).predict_distribution()
    np.testing.assert_allclose(
        curve.incidence([0, 4, 11])[0], [weights @ (time <= t) / 60 for t in (0, 4, 11)]
    )
    capped = ipcw_weights(None, sf.outcome(time, event), leave_one_out=False, horizon=7)
    assert np.mean(capped * np.minimum(time, 7)) == pytest.approx(curve.mean(7)[0])


@pytest.mark.parametrize("model", [KaplanMeier(), Beran(np.inf)])
def test_the_last_jump_is_dropped_or_floored(model):
    X, y = np.arange(4.0)[:, None], sf.outcome([1, 2, 2, 3], [0, 0, 0, 1])
    assert ipcw_weights(X, y, model)[3] == pytest.approx(1.5)
    assert ipcw_weights(X, y, model, drop_last_jump=False, floor=0.1)[3] == pytest.approx(10)
    with pytest.raises(sf.InputError, match=r"no chance of staying uncensored.*row 3.*floor"):
        ipcw_weights(X, y, model, drop_last_jump=False)


def dependent_censoring(rows):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, rows)})
    true, censoring = rng.uniform(0, 1, rows), rng.exponential(np.exp(-X.x))
    return X, sf.outcome(np.minimum(true, censoring), true <= censoring)


def known(times, X):
    return np.exp(-times * np.exp(X.x))


@pytest.mark.parametrize("model", [None, KNNBeran(), sf.hazards.Cox(), known])
def test_weights_undo_censoring_that_depends_on_a_covariate(model):
    X, y = dependent_censoring(20_000)
    weights = ipcw_weights(X, y, model)
    ideal = np.average(X.x, weights=y["event"] / known(y["time"], X))
    assert np.average(X.x, weights=y["event"]) < ideal - 0.12
    assert np.average(X.x, weights=weights) == pytest.approx(ideal, abs=0.04)
    assert np.average(y["time"], weights=weights) == pytest.approx(0.5, abs=0.025)


def test_a_model_of_scikit_survival_gives_the_weights_of_our_own():
    X, y = dependent_censoring(300)
    expected = ipcw_weights(X, y, sf.hazards.Cox("breslow"))
    np.testing.assert_allclose(ipcw_weights(X, y, CoxPHSurvivalAnalysis()), expected, rtol=1e-4)


def test_an_empty_neighbourhood_falls_back_on_kaplan_meier():
    X, time, event, _ = tied_sample()
    y = sf.outcome(time, event)
    with pytest.warns(sf.SurvflowWarning, match="no training row within the bandwidth"):
        weights = ipcw_weights(X, y, Beran(1e-7, "biweight"))
    np.testing.assert_allclose(weights, ipcw_weights(None, y), rtol=1e-5)


def test_dominant_weights_are_announced():
    X, y = dependent_censoring(200)
    with pytest.warns(sf.SurvflowWarning, match="effective sample size is"):
        ipcw_weights(X, y, lambda times, X: np.exp(-100 * times))
    assert effective_sample_size([0, 1, 1, 2]) == pytest.approx(16 / 6)


def test_without_censoring_every_weight_is_one():
    X, time, _, _ = tied_sample()
    for model in (None, CoxPHSurvivalAnalysis()):
        np.testing.assert_array_equal(ipcw_weights(X, sf.outcome(time, True), model), 1)


@pytest.mark.parametrize(
    ("y", "settings", "message"),
    [
        (sf.outcome([1, 2], upper=[2, 3]), {}, "interval censoring"),
        (sf.outcome([1, 2], [0, 1], entry=[0, 1], subject=[7, 7]), {}, "one row for each subject"),
        (sf.outcome([1, 2], [0, 0]), {}, "no events"),
        (sf.outcome([1, 2], [0, 1]), {"model": "km"}, "Give a survival estimator"),
        (sf.outcome([1, 2], [0, 1]), {"model": lambda times, X: times}, r"outside \[0, 1\]"),
        (sf.outcome([1, 2], [0, 1]), {"floor": 2}, "floor must be"),
        (sf.outcome([1, 2], [0, 1]), {"model": Beran("auto")}, 'unless "cv"'),
    ],
)
def test_refusals(y, settings, message):
    with pytest.raises(sf.InputError, match=message):
        ipcw_weights([[0.0], [1.0]], y, **settings)


@pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")
def test_the_default_bandwidth_lets_no_weight_run_away():
    table, outcomes = dependent_censoring(8 * 300)
    table["near"] = outcomes["time"]  # foretelling the time makes the surrogate's bandwidth tiny
    largest = []
    for rows in np.arange(len(table)).reshape(8, -1):
        X, y = table.iloc[rows], outcomes[rows]
        bound = max(np.sqrt(300), 2 * ipcw_weights(None, y).max())
        narrow = Beran(Beran().fit(X, y).bandwidth_)
        largest.append([ipcw_weights(X, y, model).max() / bound for model in (None, narrow)])
    default, surrogate = np.max(largest, axis=0)
    assert default < 1 < surrogate


@pytest.mark.parametrize("bandwidth", [0.2, 0.3, 0.4])
def test_a_narrow_gaussian_on_a_binary_covariate_gives_each_group_its_own_weights(bandwidth):
    """The last event of the first group outlives that group's last censoring."""
    generator, second = np.random.default_rng(0), np.arange(200) % 2 == 1
    time, event = generator.exponential(np.where(second, 3, 0.3)), generator.random(200) < 0.6
    last = np.argsort(time * ~second)[-2:]
    event[last] = False, True
    y = sf.outcome(time, event)
    weights = ipcw_weights(second[:, None], y, Beran(bandwidth))
    for group in (second, ~second):
        np.testing.assert_allclose(weights[group], ipcw_weights(None, y[group]), rtol=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_pipeline_is_a_censoring_model_and_weights_follow_their_labels():
    rows = tied_cohort().rename(index="id{}".format)
    table, y = rows[["age"]], sf.outcome(rows.time, rows.event)
    pipeline = make_pipeline(StandardScaler(), sf.hazards.Cox())
    found = sf.censoring.ipcw_weights(table, y, pipeline, sample_weight=rows["count"][::-1])
    expected = sf.censoring.ipcw_weights(table, y, sf.hazards.Cox(), sample_weight=rows["count"].to_numpy())
    np.testing.assert_allclose(found, expected, rtol=1e-6)
