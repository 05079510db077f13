import numpy as np
import pytest
from scipy import integrate, optimize, stats

import survflow as sf
from survflow.extremes import GeneralizedPareto, fit_gpd

pytestmark = pytest.mark.filterwarnings("ignore::survflow.ExtrapolationWarning")


def capped(shape, rows=400, seed=0):
    rng = np.random.default_rng(seed)
    losses, limits = stats.genpareto(shape, scale=2).rvs(rows, random_state=rng), rng.uniform(1, 15, rows)
    return np.minimum(losses, limits), losses <= limits


def scipy_log_likelihood(values, event, scale, shape):
    law = stats.genpareto(shape, scale=scale)
    return np.where(event, law.logpdf(values), law.logsf(values)).sum()


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.4, 1.5])
def test_censored_fit_and_errors_match_scipy(shape):
    values, event = capped(shape)
    fit = fit_gpd(np.r_[values + 10, 10, 3, -2], 10, np.r_[event, 1, 0, 1])

    def loss(point):
        return -scipy_log_likelihood(values, event, *point)

    best = optimize.minimize(loss, [3, 0.1], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    np.testing.assert_allclose([fit.scale, fit.shape], best.x, atol=1e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun)
    steps = 1e-4 * np.eye(2)
    curvature = [
        [sum(s * t * loss(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-8 for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(curvature), rtol=1e-3)
    assert (fit.excesses, fit.censored) == (400, np.sum(~event))


def test_a_shape_of_zero_is_no_special_case():
    # The shape's score vanishes at 0 where the mean square is twice the squared mean.
    base = stats.expon.ppf((np.arange(500) + 0.5) / 500)
    power = optimize.brentq(lambda p: np.mean(base ** (2 * p)) - 2 * np.mean(base**p) ** 2, 0.5, 2)
    fit = fit_gpd(base**power, 0)
    assert fit.shape == pytest.approx(0, abs=1e-6)
    assert fit.shape_se == pytest.approx(500**-0.5, rel=0.1)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_units_and_frequency_weights(unit):
    values, event = capped(0.4)
    counts = np.arange(400) % 3
    fit = fit_gpd(np.repeat(values, counts), 1, np.repeat(event, counts))
    other = fit_gpd(values * unit, unit, event, sample_weight=counts)
    np.testing.assert_allclose(
        [other.scale / unit, other.shape, other.shape_se], [fit.scale, fit.shape, fit.shape_se], rtol=1e-5
    )


def test_quantiles_join_the_data_to_the_fit(tmp_path):
    values = stats.genpareto(0.5).rvs(1000, random_state=0)
    fit_gpd(values, 2).save(tmp_path / "fit.sf")
    fit = sf.load(tmp_path / "fit.sf")
    assert fit.exceedance == pytest.approx(np.mean(values > 2))
    far = stats.genpareto(fit.shape, 2, fit.scale).isf(1e-4 / fit.exceedance)
    np.testing.assert_allclose(fit.quantile([0.5, 0.9999]), [np.sort(values)[499], far])
    mean = np.mean(np.minimum(values, 2)) + fit.exceedance * fit.scale / (1 - fit.shape)
    np.testing.assert_allclose(fit.distribution(2).mean(), [mean, mean])


def test_the_law_matches_scipy():
    shapes, times = np.array([-0.5, 0, 0.5, 1, 2]), np.array([0.5, 2, 4.5, 50, np.inf])
    law, truth = (
        GeneralizedPareto(np.ones(5), np.full(5, 2.0), shapes, 9.0),
        stats.genpareto(shapes[:, None], 1, 2),
    )
    np.testing.assert_allclose(law.survival(times), truth.sf(times))
    np.testing.assert_allclose(law.density(times[:-1]), truth.pdf(times[:-1]))
    np.testing.assert_allclose(law.quantile([0.1, 0.999, 1]), truth.ppf([0.1, 0.999, 1]))
    np.testing.assert_allclose(law.mean(), truth.mean()[:, 0])
    areas = [1 + integrate.quad(stats.genpareto(shape, 1, 2).sf, 1, 7)[0] for shape in shapes]
    np.testing.assert_allclose(law.mean(7), areas)


@pytest.mark.parametrize("values", [np.linspace(1, 2, 50), np.full(5, 2.0)])
def test_a_hard_upper_end_has_no_standard_errors(values):
    with pytest.warns(sf.SurvflowWarning, match="mark the capped ones"):
        fit = fit_gpd(values, 1)
    assert fit.shape == pytest.approx(-1)
    assert fit.shape_se == np.inf
    assert fit.quantile(1.0) >= 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2, 3, 4], 2.5), "2 uncensored values above"),
        (([1, 2, 3, 4], 0, [0, 0, 0, 1]), "Lower the threshold"),
        (([1, np.nan, 3], 0), "values is missing in row 1"),
        (([1, 2, 3], np.nan), "threshold must be"),
        (([1, 2, 3], 0, [1, 1]), "2 values for 3 rows"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(sf.InputError, match=message):
        fit_gpd(*arguments)
