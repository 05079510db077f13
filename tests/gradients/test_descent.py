import numpy as np
import pytest

import survflow as sf
from survflow.gradients import minimize

TARGET = np.array([3.0, -2, 0, 0, 1, 0])


def bowl(x):
    return np.sum(np.arange(1, 7) * (x - TARGET) ** 2)


@pytest.mark.parametrize("step", ["nesterov", "gradient", "mirror"])
@pytest.mark.parametrize("unit", [1.0, 1e-30])
def test_it_finds_the_minimum_within_its_budget(step, unit):
    calls = []
    found = minimize(lambda x: calls.append(unit * bowl(x)) or calls[-1], np.zeros(6), 800, step=step)
    np.testing.assert_allclose(found.x, TARGET, atol=1e-3)
    assert found.evaluations == len(calls) <= 800
    np.testing.assert_array_equal(found.history, np.minimum.accumulate(calls))
    assert found.value == unit * bowl(found.x)


def test_past_evaluations_are_reused():
    with_memory, without = (minimize(bowl, np.zeros(6), 300, batch=3, k=k).value for k in (12, 3))
    assert with_memory < without / 100


def test_it_stays_where_the_function_is_defined():
    found = minimize(lambda x: np.sum(x - np.log(x)) if x.min() > 0 else np.inf, np.full(6, 0.05), 800)
    np.testing.assert_allclose(found.x, 1, atol=1e-3)


def test_a_flat_function_ends_early():
    assert minimize(lambda x: 1.0, np.ones(6), 10_000).evaluations < 500


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.nan, "returned nan at evaluation 1"),
        (lambda x: x, "one number"),
        (lambda x: np.inf, "inf at x0"),
    ],
)
def test_a_bad_function_is_refused(function, message):
    with pytest.raises(sf.InputError, match=message):
        minimize(function, np.zeros(6), 100)
