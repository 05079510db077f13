import numpy as np
import pytest
from lifelines import NelsonAalenFitter

import survflow as sf
from survflow.trees import SurvivalForest
from survflow.trees._base import bootstrap_weights

TIMES = np.array([0.25, 0.5, 1.0])


def simulate(rows=3000):
    generator = np.random.default_rng(0)
    X = generator.random((rows, 2))
    rate = np.where(X[:, 0] > 0.5, 2.0, 0.5)
    return generator, X, rate, generator.exponential(1 / rate), generator.exponential(2, rows)


def forest():
    return SurvivalForest(20, min_samples_leaf=150, max_features=None, random_state=0)


def test_leaves_hold_the_nelson_aalen_curves_of_their_bootstrap_rows():
    _, X, _, time, limit = simulate(200)
    X, time, event = X[:, :1].round(), np.ceil(np.minimum(time, limit) * 8) / 8, time <= limit
    model = SurvivalForest(1, random_state=3).fit(X, sf.outcome(time, event))
    counts = bootstrap_weights(np.ones(200), np.arange(200), np.random.default_rng([3, 0])).astype(int)
    for group in (0, 1):
        rows = np.repeat(np.arange(200), counts * (X[:, 0] == group))
        expected = NelsonAalenFitter(nelson_aalen_smoothing=False).fit(time[rows], event[rows]).predict(TIMES)
        assert model.predict_distribution([[group]]).cumulative_hazard(TIMES)[0] == pytest.approx(expected)


@pytest.mark.parametrize("delayed", [False, True])
def test_the_true_curves_are_recovered(delayed):
    generator, X, rate, time, limit = simulate()
    entry = np.maximum(generator.uniform(-0.3, 0.7, len(X)), 0) * delayed
    seen = np.minimum(time, limit) > entry
    y = sf.outcome(np.minimum(time, limit)[seen], (time <= limit)[seen], entry=entry[seen])
    curves = forest().fit(X[seen], y).predict_distribution(X)
    assert np.abs(curves.survival(TIMES) - np.exp(-rate[:, None] * TIMES)).mean() < 0.035
    assert np.mean(curves[:50].sample(400) > 0.5) == pytest.approx(
        curves[:50].survival([0.5]).mean(), abs=0.01
    )


def test_competing_causes():
    _, X, rate, time, other = simulate()
    y = sf.outcome(np.minimum(time, other), cause=np.where(time < other, "default", "prepaid"))
    found = forest().fit(X, y).predict_distribution(X[:100]).incidence([1.0], "default")[:, 0]
    assert np.abs(found - (rate / (rate + 0.5) * -np.expm1(-rate - 0.5))[:100]).mean() < 0.04


def test_it_is_a_source_of_censoring_weights():
    _, X, rate, limit, _ = simulate()
    time = np.random.default_rng(1).random(len(X))
    y = sf.outcome(np.minimum(time, limit), time <= limit)
    weights = sf.censoring.ipcw_weights(X, y, forest().set_params(min_samples_leaf=300))
    assert np.abs(np.log(weights[y["event"]]) - (rate * time)[y["event"]]).mean() < 0.06


def test_the_unit_of_the_weights_does_not_matter():
    generator, X, _, time, limit = simulate(300)
    y, weights = sf.outcome(np.minimum(time, limit), time <= limit), generator.integers(3, size=300)
    first, second = (
        SurvivalForest(5, random_state=0).fit(X, y, weights * unit).predict(X) for unit in (1, 2**-20)
    )
    assert first == pytest.approx(second)
