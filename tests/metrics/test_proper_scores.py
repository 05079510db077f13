import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import log_loss
from sksurv import metrics as peer

import survflow as sf
from survflow import metrics
from survflow.censoring import Beran, KaplanMeier
from survflow.hazards import Cox, WeibullLaw

TIMES = np.array([0.2, 0.5, 1.0, 2.0])


def exponential(rate):
    return WeibullLaw(-np.log(rate), 1.0, 100.0)


def test_brier_matches_scikit_survival(design):
    train, test = design(2000, seed=1), design(200)
    y, survival = test.y, test.survival(TIMES)
    assert metrics.brier_score(y, survival, TIMES, train.y) == pytest.approx(
        peer.brier_score(train.y, y, survival, TIMES)[1]
    )
    expected = peer.integrated_brier_score(y, y, survival, TIMES)
    assert metrics.integrated_brier_score(y, survival, TIMES) == pytest.approx(expected)
    assert metrics.integrated_brier_score(
        y, exponential(test.rate), TIMES[[2, 0, 3, 1, 1]], KaplanMeier()
    ) == pytest.approx(expected)


def test_brier_matches_r_on_tied_data(tied):
    # R: w <- rttright(Surv(time, event) ~ 1, d, times = t + 0.5)
    #    weighted.mean(((d$time > t) - exp(-t * d$age / 800))^2, w)
    scores = metrics.brier_score(
        sf.outcome(tied.time, tied.event), exponential(tied.age.to_numpy() / 800), [3, 10, 20]
    )
    assert scores == pytest.approx([0.107867776, 0.231176483, 0.163896966])


def test_binomial_score_is_log_loss_without_censoring(design):
    data = design(200)
    losses = [log_loss(data.latent > t, data.survival([t])) for t in (0.5, 1)]
    assert metrics.binomial_score(data.complete, data.survival([1]), 1) == pytest.approx(losses[1])
    assert metrics.integrated_binomial_score(
        data.complete, data.survival([0.5, 1]), [0.5, 1]
    ) == pytest.approx(np.mean(losses))
    assert metrics.binomial_score(sf.outcome([1], True), [1.0], 2) == pytest.approx(-np.log(1e-7))


def test_only_conditional_weights_recover_the_uncensored_score(design):
    data, factors = design(10_000, dependence=1.5), np.array([0.6, 1.0, 1.6])

    def scores(y, **settings):
        return metrics.brier_score(y, data.survival(0.5 * factors), [0.5] * 3, **settings)

    complete = scores(data.complete)
    for model in (data.uncensored, Cox(), Beran(0.15)):
        found = scores(data.y, censoring=model, X=data.X[:, :1])
        assert found == pytest.approx(complete, abs=0.008)
        assert np.argmin(found) == 1
    assert abs(scores(data.y)[2] - complete[2]) > 0.012


def median_p_value(y, curves):
    """Of seven independent parts. A true model's is below 0.05 for one seed in 5,000, not one in 20."""
    return np.median([metrics.d_calibration(y[part::7], curves[part::7]).p_value for part in range(7)])


def test_entries_and_causes_give_the_closed_form():
    rng, n = np.random.default_rng(0), 8000
    entry = rng.uniform(0, 2, n) * (rng.random(n) < 0.8)
    wait, censor = rng.exponential(1, n), rng.exponential(2, n)
    cause = np.where(rng.random(n) < 0.3, "default", "prepaid")
    y = sf.outcome(entry + np.minimum(wait, censor), cause=np.where(wait < censor, cause, ""), entry=entry)
    truth = sf.competing_risks(
        {"default": exponential(np.full(n, 0.3)), "prepaid": exponential(np.full(n, 0.7))}
    )
    chance = 0.3 * -np.expm1(-np.maximum(1.5 - entry, 0))
    score = metrics.brier_score(y, truth, 1.5, cause="default")
    assert score == pytest.approx(np.mean((chance * (1 - chance))[entry < 1.5]), abs=0.005)
    assert metrics.brier_score(y, 1 - chance, 1.5, cause="default", given_entry=True) == pytest.approx(
        score, 1e-4
    )
    assert metrics.calibration_error(y, truth, 1.5, cause="default", bins=4) < 0.015
    assert median_p_value(y, truth) > 0.05
    with pytest.raises(sf.InputError, match="given_entry=True"):
        metrics.brier_score(y, 1 - chance, 1.5)


def test_whole_weights_are_repeated_rows(tied):
    y, survival = sf.outcome(tied.time, tied.event), np.exp(-tied.age.to_numpy() / 80)
    counts = np.arange(len(y)) % 3
    for metric in (metrics.brier_score, metrics.dynamic_auc, metrics.calibration_error):
        assert metric(y, survival, 10, sample_weight=counts) == pytest.approx(
            metric(y.repeat(counts), survival.repeat(counts), 10)
        )


def test_the_last_time_can_be_scored_when_an_event_ties_with_its_censorings():
    y, survival = sf.outcome([1, 2, 3, 3, 3], [1, 0, 1, 0, 0]), [0.1, 0.5, 0.4, 0.7, 0.8]
    expected = (0.1**2 + (0.4**2 + 0.3**2 + 0.2**2) * 4 / 3) / 5
    assert metrics.brier_score(y, survival, 3) == pytest.approx(expected)
    with pytest.raises(sf.InputError, match="no row was followed beyond 3"):
        metrics.brier_score(y, survival, 3.5)


def test_a_test_time_beyond_the_training_range_warns():
    y, train = sf.outcome([1, 5, 9], True), sf.outcome([1, 2, 3], [1, 0, 0])
    with pytest.warns(sf.ExtrapolationWarning, match="end at 3"):
        assert metrics.brier_score(y, [0.5] * 3, 6, train) == pytest.approx(0.25 * (1 + 2 + 2) / 3)


def test_a_censoring_survival_of_zero():
    y, limit = sf.outcome([1, 2, 4, 6], [1, 0, 1, 0]), np.array([[2], [2], [6], [6]])

    def followed(times, X):
        return 1.0 * (times < X[:, 0])

    with pytest.warns(sf.SurvflowWarning, match="2 of 4 rows no chance"):
        assert metrics.brier_score(y, [0.9, 0.9, 0.2, 0.6], 5, followed, X=limit) == pytest.approx(0.1)
    with (
        pytest.raises(sf.InputError, match=r"no chance of staying uncensored .* row 3"),
        pytest.warns(sf.SurvflowWarning),
    ):
        metrics.brier_score(y, [0.5] * 4, 5, followed, X=limit[[0, 1, 2, 0]])


Y = sf.outcome([1, 2, 3], [1, 0, 1])
HALF = np.full((3, 2), 0.5)


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        ((Y, HALF.T, [1, 2]), {}, r"Give a \(3, 2\) matrix"),
        ((Y, HALF * 3, [1, 2]), {}, r"outside \[0, 1\] in row 0"),
        ((Y, HALF * [[1], [np.nan], [1]], [1, 2]), {}, "survival is missing in row 1"),
        ((Y, HALF, [2, 2]), {}, "two distinct times"),
        ((Y, HALF, [-1, 2]), {}, "finite times of 0 or more"),
        ((Y, HALF, [1, 2], Cox()), {}, "Pass X="),
        ((Y, HALF, [1, 2]), {"X": HALF}, "only used by a censoring model"),
        ((Y, HALF, [1, 2]), {"cause": "default"}, "Unknown cause 'default'"),
        ((sf.outcome([1, 2, 3], upper=[2, 3, 4]), HALF, [1, 2]), {}, "cannot handle intervals"),
    ],
)
def test_bad_input_is_named(arguments, settings, message):
    with pytest.raises(sf.InputError, match=message):
        metrics.integrated_brier_score(*arguments, **settings)


def test_log_likelihood_matches_scipy_and_distrusts_steps():
    law = stats.expon(scale=2)
    expected = np.mean([law.logpdf(1), law.logsf(2), law.logpdf(3)])
    assert metrics.log_likelihood(Y, exponential(np.full(3, 0.5))) == pytest.approx(expected)
    with pytest.warns(sf.SurvflowWarning, match="no density"):
        metrics.log_likelihood(Y, KaplanMeier().fit(None, Y).predict_distribution(HALF))


def test_calibration_tells_the_truth_from_a_shifted_model(design):
    data = design(4000)
    table = metrics.calibration(data.y, exponential(data.rate), 0.7)
    assert table.predicted.between(table.lower, table.upper).sum() >= 8
    assert table.share.sum() == pytest.approx(1)
    gap = np.mean(data.survival([0.7]) - data.survival([1.4]))
    assert metrics.calibration_error(data.y, exponential(2 * data.rate), 0.7) == pytest.approx(gap, abs=0.02)
    assert len(metrics.calibration(data.y, np.full(4000, 0.5), 0.7)) == 1


def test_wilson_interval_without_censoring():
    table = metrics.calibration(sf.outcome([1] * 3 + [9] * 7, True), [0.5] * 10, 5)
    assert [*table.lower, *table.upper] == pytest.approx(
        stats.binomtest(3, 10).proportion_ci(method="wilson")
    )


def test_d_calibration(design):
    data = design(14_000)
    truth = exponential(data.rate)
    counts = np.histogram(np.exp(-data.rate * data.latent), 10, (0, 1))[0]
    assert metrics.d_calibration(data.complete, truth)[1:] == pytest.approx(tuple(stats.chisquare(counts)))
    seen = data.latent < 1
    for y, curves in [
        (data.y, truth),
        (sf.outcome(np.ceil(data.latent * 2) / 2, True), truth),
        (sf.outcome(np.floor(data.latent), upper=np.ceil(data.latent)), truth),
        (sf.outcome(data.latent[seen], True, cutoff=1), truth[seen]),
    ]:
        assert median_p_value(y, curves) > 0.05
    assert metrics.d_calibration(data.y, exponential(1.4 * data.rate)).p_value < 1e-4
