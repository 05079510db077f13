import numpy as np
import pytest

import survflow as sf
from survflow.data import Outcome

generator = np.random.default_rng(0)
steps, entered = np.ceil(generator.weibull(1.5, 400) * 4), generator.integers(400, 700, 400)
event, X = generator.random(400) < 0.8, generator.normal(size=(400, 1))
single = np.float32

NOISES = {
    "subtracted": lambda unit: (entered + steps) / unit - entered / unit,
    "decimal years": lambda unit: (2000 + (entered + steps) / unit) - (2000 + entered / unit),
    "float32": lambda unit: single(steps / unit),
    "float32, widened": lambda unit: single(steps / unit).astype(float),
    "subtracted in float32": lambda unit: single((entered + steps) / unit) - single(entered / unit),
    "half in float32": lambda unit: np.where(entered % 2, single(steps / unit), steps / unit),
}
MODELS = [sf.censoring.KaplanMeier, sf.hazards.Cox, sf.censoring.Beran]


@pytest.mark.parametrize("unit", [10, 12])
@pytest.mark.parametrize("noise", NOISES)
def test_round_off_splits_no_tie(noise, unit):
    grid = np.arange(1, 7) / unit
    for model in MODELS[:2]:
        clean, noisy = (
            model().fit(X, sf.outcome(times, event)).predict_distribution(X[:3]).survival(grid)
            for times in (steps / unit, NOISES[noise](unit))
        )
        np.testing.assert_allclose(noisy, clean, rtol=1e-9)
    y = sf.outcome(NOISES[noise](unit), event)
    assert sf.hazards.Weibull(resolution="auto").fit(X, y).resolution_ == pytest.approx(1 / unit)


def test_entries_and_the_ends_of_rows_are_tied_with_the_times():
    # The second row enters at 0.3, so the first is alone at risk then.
    y = sf.outcome([0.1 + 0.2, 1, 1], [1, 1, 0], entry=[0.3 - (0.1 + 0.2), 0.3, 0.0])
    assert sf.censoring.KaplanMeier().fit(None, y).predict_distribution().survival([0.3]).item() == 0.5
    assert Outcome.parse(sf.outcome([0.3, 1], [0, 1], entry=[0.1 + 0.2, 0])).entry[0] == 0.3
    assert not Outcome.parse(sf.outcome([0.3, 1], upper=[0.1 + 0.2, 1])).kinds


@pytest.mark.parametrize("model", MODELS)
def test_the_times_asked_for_meet_their_jumps(model):
    d = model().fit(X, sf.outcome(steps / 10, event)).predict_distribution(X[:3])
    at = d.survival([0.2, 0.7])
    for asked in (0.7, 1 - 0.1 - 0.1 - 0.1 - 1e-15, single(0.7)):
        np.testing.assert_allclose(d.survival([0.2, asked]), at, rtol=1e-6)
    for age, horizon in (
        (0.2, 0.5),
        (60.3 - 60.1, 60.8 - 60.3 - 1e-14),
        (single(0.2), single(0.5)),
        (single(0.1 + 0.1), 0.5),
    ):
        left = d.given_survival(age).survival([horizon])[:, 0]
        np.testing.assert_allclose(left, at[:, 1] / at[:, 0], rtol=1e-6)
    np.testing.assert_array_equal(d.hazard([0.1 + 0.2]), d.hazard([0.3]))
    assert np.all(d.survival([0.2, 0.7 - 1e-9])[:, 1] > at[:, 1])


@pytest.mark.parametrize(
    "times",
    [
        generator.exponential(size=2000),
        single(generator.exponential(size=2000)),
        generator.weibull(0.1, 2000),
        generator.pareto(0.3, 2000),
        1.7e9 + np.arange(100.0),
        1.7e12 + np.arange(100.0),
        np.array([0, 1e-10, 1, 2, 3]),
    ],
)
def test_times_that_do_differ_are_left_alone(times):
    np.testing.assert_array_equal(Outcome.parse(sf.outcome(times, True)).time, times)
