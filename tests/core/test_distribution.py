import dataclasses

import numpy as np
import pytest
from scipy import integrate, stats

import survflow as sf
from survflow.core import choose_resolution, distribution_log_likelihood, observe
from survflow.core._derived import ScaledHazard, along_path
from survflow.data import Outcome
from survflow.extremes import GeneralizedPareto

pytestmark = pytest.mark.filterwarnings("ignore::survflow.ExtrapolationWarning")


@dataclasses.dataclass(frozen=True)
class Power(sf.Distribution):
    """A Weibull that defines only the required methods."""

    shape: float
    scale: np.ndarray

    def __len__(self):
        return len(self.scale)

    @property
    def follow_up(self):
        return np.full(len(self), 3.0)

    def _take(self, rows):
        return Power(self.shape, self.scale[rows])

    def _cumulative_hazard(self, times):
        with np.errstate(over="ignore"):
            return (times / self.scale[:, None]) ** self.shape

    def _log_hazard(self, times):
        return np.log(self.shape * self._cumulative_hazard(times) / times)


SCALES = np.array([1.0, 2.5])
WEIBULL = Power(1.5, SCALES)
TRUTH = stats.weibull_min(1.5, scale=SCALES[:, None])
TIMES = np.array([0.1, 1.0, 4.0])


def test_a_minimal_subclass_gets_every_method_right():
    np.testing.assert_allclose(WEIBULL.survival(TIMES), TRUTH.sf(TIMES))
    np.testing.assert_allclose(WEIBULL.density(TIMES), TRUTH.pdf(TIMES))
    np.testing.assert_allclose(WEIBULL.quantile([0, 0.1, 0.9]), TRUTH.ppf([0, 0.1, 0.9]))
    np.testing.assert_allclose(WEIBULL.mean(), TRUTH.mean()[:, 0], rtol=1e-6)
    assert WEIBULL.mean(1.0)[0] == pytest.approx(integrate.quad(stats.weibull_min(1.5).sf, 0, 1)[0])
    assert stats.kstest(WEIBULL.sample(2000)[0], stats.weibull_min(1.5).cdf).pvalue > 0.01
    assert WEIBULL[[]].survival(TIMES).shape == (0, 3)


def test_remaining_time_is_a_ratio_of_survivals():
    ages = np.array([0.5, 6.0])
    remaining = WEIBULL.given_survival(ages)
    expected = TRUTH.sf(ages[:, None] + TIMES) / TRUTH.sf(ages[:, None])
    np.testing.assert_allclose(remaining.survival(TIMES), expected)
    np.testing.assert_allclose(remaining.survival(remaining.quantile([0.3])), 0.7)
    assert Power(1.0, SCALES).given_survival(40.0).mean() == pytest.approx(SCALES)


def test_incidence_matches_quadrature_and_samples():
    risks = sf.competing_risks({"default": WEIBULL, "prepaid": Power(0.7, 2 * SCALES)})
    first, second = stats.weibull_min(1.5), stats.weibull_min(0.7, scale=2)
    expected = [integrate.quad(lambda t: first.pdf(t) * second.sf(t), 0, end)[0] for end in TIMES]
    np.testing.assert_allclose(risks.incidence(TIMES, "default")[0], expected, atol=1e-4)
    times, causes = risks.sample_with_cause(8000)
    assert np.mean((times[0] <= 1) & (causes[0] == "default")) == pytest.approx(expected[1], abs=0.02)


def test_tied_jumps_are_shared_by_their_sizes():
    parts = [sf.step_distribution([0.3], [np.exp(-rise)], 1.0) for rise in (3.0, 1.0)]
    risks = sf.competing_risks(dict(enumerate(parts, 1))).given_survival(0.1)
    expected = 0.75 * -np.expm1(-4)
    assert risks.incidence([0.2], 1)[0, 0] == pytest.approx(expected)
    assert np.mean(risks.sample_with_cause(8000)[1] == 1) == pytest.approx(expected, abs=0.02)


def test_steps_are_right_continuous_and_flat_after_the_last():
    steps = sf.step_distribution([1, 3], [[0.5, 0.25], [0.5, 0]], 4.0)
    np.testing.assert_allclose(steps.survival([0, 1, 2, 9])[0], [1, 0.5, 0.5, 0.25])
    np.testing.assert_array_equal(steps.quantile([0.5, 0.9]), [[1, np.inf], [1, 3]])
    np.testing.assert_allclose(steps.mean(4.0), [2.25, 2])
    np.testing.assert_allclose(steps.mean(), [np.inf, 2])


def test_a_path_switches_hazard_at_its_starts():
    unit = Power(1.0, np.ones(1))
    path = along_path([unit, ScaledHazard(unit, np.array([3.0]))], np.array([[0.0, 1.0]]))
    np.testing.assert_allclose(path.cumulative_hazard([0.5, 2]), [[0.5, 4]])
    np.testing.assert_allclose(path.hazard([0.5, 2]), [[1, 3]])
    np.testing.assert_allclose(path.quantile(-np.expm1([-0.5, -4])), [[0.5, 2]])
    assert path.mean()[0] == pytest.approx(1 - np.exp(-1) * 2 / 3)


def test_extrapolation_is_announced():
    with pytest.warns(sf.ExtrapolationWarning, match="1 of 2 rows"):
        WEIBULL.quantile([0.9])
    with pytest.warns(sf.ExtrapolationWarning, match="horizon"):
        WEIBULL.mean()


LAW = stats.weibull_min(1.5)


@pytest.mark.parametrize(
    ("fields", "resolution", "expected"),
    [
        ({"time": 2, "event": 1}, None, LAW.logpdf(2)),
        ({"time": 2, "event": 0}, None, LAW.logsf(2)),
        ({"time": 0, "event": 0}, None, 0),
        ({"time": 0, "event": 1}, None, LAW.logcdf(0.25)),
        ({"time": 2, "event": 1, "entry": 1}, None, LAW.logpdf(2) - LAW.logsf(1)),
        ({"time": 1, "event": 1, "cutoff": 2}, None, LAW.logpdf(1) - LAW.logcdf(2)),
        (
            {"time": 1, "event": 1, "entry": 0.5, "cutoff": 2},
            None,
            np.log(LAW.pdf(1) / (LAW.cdf(2) - LAW.cdf(0.5))),
        ),
        ({"time": 1, "upper": 2}, None, np.log(LAW.cdf(2) - LAW.cdf(1))),
        ({"time": 0, "upper": 1e-30}, None, 1.5 * np.log(1e-30)),
        ({"time": 1e4, "upper": 2e4}, None, -1e6),
        ({"time": 1, "upper": 1 + 1e-4}, None, np.log(LAW.cdf(1 + 1e-4) - LAW.cdf(1))),
        ({"time": 2, "event": 1}, 0.5, np.log((LAW.cdf(2) - LAW.cdf(1.5)) / 0.5)),
    ],
)
def test_likelihood_matches_scipy(fields, resolution, expected):
    y = sf.outcome(**{name: [value] for name, value in fields.items()})
    seen = observe(Outcome.parse(y), 0.25, resolution)
    assert distribution_log_likelihood(WEIBULL[0], seen)[0] == pytest.approx(expected, rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("unit", [1.0, 1 / 30, 86400.0])
def test_resolution_is_found_in_any_unit(unit):
    times = np.random.default_rng(0).exponential(40, 500)
    whole = Outcome.parse(sf.outcome(np.float32(np.ceil(times) * unit), True))
    assert choose_resolution("auto", whole) == pytest.approx(unit, rel=1e-5)
    assert choose_resolution("auto", Outcome.parse(sf.outcome(np.r_[times, times[:9]], True))) is None


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.5, 0.95, 1.0, 1.5])
def test_derived_means_of_a_pareto_law_are_its_closed_forms(shape):
    law = GeneralizedPareto(np.zeros(1), np.ones(1), np.array([shape]), 1.0)
    remaining = (1 + 2 * shape) / (1 - shape) if shape < 1 else np.inf
    assert law.given_survival(2).mean()[0] == pytest.approx(remaining, rel=1e-5)
    for factor in (0.05, 3.0):
        scaled = 1 / (factor - shape) if shape < factor else np.inf
        assert ScaledHazard(law, np.array([factor])).mean()[0] == pytest.approx(scaled, rel=1e-4)
