import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.reserving import chain_ladder, claim_triangle, forecast_claims

NAN = np.nan
SMALL = np.array([[100, 150, 165, 170], [110, 176, 198, NAN], [120, 160, NAN, NAN], [130, NAN, NAN, NAN]])


def drifting(size, drift):
    """A square whose log development factors are a delay hazard times a linear function of the origin."""
    hazards = np.outer(1 + drift * np.linspace(-0.5, 0.5, size), 0.8 * 0.6 ** np.arange(size - 1))
    square = 1000 * np.exp(np.c_[np.zeros(size), hazards.cumsum(axis=1)])
    return square, np.where(np.tri(size, dtype=bool)[::-1], square, NAN)


def test_the_chain_ladder_matches_a_calculation_by_formula():
    first, second, third = 486 / 330, 363 / 326, 170 / 165
    result = chain_ladder(pd.DataFrame(SMALL))
    np.testing.assert_allclose(result.factors, [first, second, third])
    by_origin = [0, 198 * (third - 1), 160 * (second * third - 1), 130 * (first * second * third - 1)]
    np.testing.assert_allclose(result.by_origin, by_origin)
    assert result.by_period[0] == pytest.approx(198 * (third - 1) + 160 * (second - 1) + 130 * (first - 1))
    assert result.reserve == pytest.approx(sum(by_origin)) == pytest.approx(result.by_period.sum())


def test_the_standard_error_matches_macks_closed_form():
    result = chain_ladder(SMALL)
    f, ultimate = result.factors, result.ultimate
    rows = [SMALL[: 3 - j] for j in range(3)]
    s = [np.sum(r[:, j] * (r[:, j + 1] / r[:, j] - f[j]) ** 2) / (2 - j) for j, r in enumerate(rows[:2])]
    s.append(min(s[1] ** 2 / s[0], *s))
    total = 0
    for i in range(1, 4):
        for j in range(3 - i, 3):
            common, volume = s[j] / f[j] ** 2, rows[j][:, j].sum()
            total += ultimate[i] ** 2 * common * (1 / result.completed[i, j] + 1 / volume)
            total += 2 * ultimate[i] * ultimate[i + 1 :].sum() * common / volume
    assert result.standard_error == pytest.approx(np.sqrt(total))
    assert chain_ladder([[1, 2], [1, None]]).standard_error is None


@pytest.mark.parametrize("triangle", [SMALL, SMALL[:, :3], SMALL[:3], drifting(12, 0.5)[1] * 1e9])
def test_without_smoothing_or_drift_the_forecast_is_the_chain_ladder(triangle):
    forecast = forecast_claims(triangle, bandwidth=(0, np.inf), pilot="constant")
    np.testing.assert_allclose(forecast.completed, chain_ladder(triangle).completed, rtol=1e-6)


@pytest.mark.parametrize("drift", [-0.6, 0.0, 0.6])
def test_the_forecast_follows_a_drift_that_the_chain_ladder_misses(drift):
    square, triangle = drifting(20, drift)
    truth = square[:, -1].sum() - np.nanmax(triangle, axis=1).sum()
    forecast = forecast_claims(triangle)
    assert forecast.reserve == pytest.approx(truth, rel=0.08 if drift else 1e-4)
    assert forecast.by_period[0] == pytest.approx(np.diff(square)[:0:-1].trace(), rel=0.08)
    assert not drift or abs(chain_ladder(triangle).reserve / truth - 1) > 0.25


def test_records_give_the_unreported_claims():
    generator = np.random.default_rng(0)
    origin = generator.uniform(0, 10, 50_000)
    reported = origin + generator.gamma(2, 0.4, len(origin))
    seen = reported <= 10
    forecast = forecast_claims(claim_triangle(origin[seen], reported[seen], 10, period=0.5))
    assert forecast.reserve == pytest.approx(np.sum(~seen), rel=0.1)


def test_periods_are_counted_back_from_the_valuation_date():
    origin, reported = np.array([1, 12, 12, 13]), np.array([12, 13, 24, 24])
    expected = [[5, 8], [4, NAN]]
    np.testing.assert_array_equal(
        claim_triangle(origin, reported, 24, period=12, amount=[5, 1, 2, 4]), expected
    )
    day = np.datetime64("2020-01-01")
    dated = claim_triangle(
        day + origin, pd.Series(day + reported), "2020-01-25", period="12D", amount=[5, 1, 2, 4]
    )
    np.testing.assert_array_equal(dated, expected)


@pytest.mark.parametrize("method", [chain_ladder, forecast_claims])
def test_odd_triangles(method):
    assert method([[5]]).reserve == 0
    assert method([[5, 5], [3, NAN]]).reserve == 0
    assert method([[2, 4], [3, NAN]]).reserve == pytest.approx(3)
    with pytest.warns(sf.SurvflowWarning, match="Nothing is known yet in row 1"):
        assert method([[2, 4, 8], [0, 0, NAN], [1, NAN, NAN]]).reserve == pytest.approx(3)
    with pytest.warns(sf.SurvflowWarning, match="has no NaN"):
        method([[1, 2], [3, 4]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: chain_ladder([1, 2]), "must be a table"),
        (lambda: chain_ladder([[1, NAN, 3], [1, 2, NAN]]), "has a gap in row 0"),
        (lambda: chain_ladder([[1, "x"], [1, NAN]]), "Column 1 of triangle is not a number in row 0"),
        (lambda: chain_ladder([[0, 2], [1, NAN]]), "Use longer periods"),
        (lambda: chain_ladder([[1, NAN], [1, NAN]]), "Column 1 of triangle is empty"),
        (lambda: forecast_claims([[1, 3, 2], [1, 2, NAN]]), "Use chain_ladder"),
        (lambda: forecast_claims(SMALL, bandwidth=2.0), "a pair"),
        (lambda: claim_triangle([1, 2], [2, 9], 5), "reported is after as_of in row 1"),
        (lambda: claim_triangle([3, 2], [1, 3], 5), "reported is before origin in row 0"),
        (lambda: claim_triangle([0], [1], 5, period=1e-6), "Use a longer period"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sf.InputError, match=message):
        call()
