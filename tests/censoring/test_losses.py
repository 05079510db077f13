import functools

import jax
import numpy as np
import pytest
from scipy import optimize
from sksurv.metrics import brier_score

import survflow as sf
from survflow import censoring as c


@pytest.fixture(scope="module")
def uniform():
    """Times uniform on (0, 1), of which more than a third are censored."""
    rng = np.random.default_rng(0)
    true, limit = rng.random(4000), rng.exponential(1.0, 4000)
    return sf.outcome(np.minimum(true, limit), true <= limit)


def minimiser(loss, shape):
    return optimize.minimize_scalar(lambda value: float(loss(np.full(shape, value))), bounds=(0, 1)).x


@pytest.mark.parametrize(
    ("loss", "truth"),
    [(c.squared_loss, 0.5), (c.absolute_loss, 0.5), (functools.partial(c.pinball_loss, quantile=0.8), 0.8)],
)
def test_minimising_a_regression_loss_recovers_the_truth(uniform, loss, truth):
    weights, target = c.ipcw_weights(None, uniform), np.where(uniform["event"], uniform["time"], np.nan)
    assert minimiser(lambda p: loss(p, target, weights), 4000) == pytest.approx(truth, abs=0.02)
    assert np.isfinite(jax.grad(loss)(np.zeros(4000), target, weights)).all()
    robust = c.doubly_robust_targets(None, uniform, c.KaplanMeier())
    assert minimiser(lambda p: c.doubly_robust_loss(p, *robust, loss), 4000) == pytest.approx(truth, abs=0.02)


@pytest.mark.parametrize("loss", [c.brier_loss, c.binomial_loss])
def test_minimising_a_score_recovers_the_survival(uniform, loss):
    status = c.ipcw_status(None, uniform, [0.7])
    assert minimiser(lambda p: loss(p, *status), (4000, 1)) == pytest.approx(0.3, abs=0.02)
    for certain in (0.0, 1.0):
        assert np.isfinite(jax.grad(loss)(np.full((4000, 1), certain), *status)).all()


def test_brier_loss_matches_scikit_survival(uniform):
    times, survival = [0.2, 0.7], np.random.default_rng(1).random((4000, 2))
    loss = c.brier_loss(survival, *c.ipcw_status(None, uniform, times, leave_one_out=False))
    assert loss == pytest.approx(brier_score(uniform, uniform, survival, times)[1].mean(), rel=1e-5)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(("event_rate", "censoring_rate"), [(1, 1), (3, 1), (1, 0.2), (3, 0.2)])
def test_the_doubly_robust_mean_needs_one_right_model(event_rate, censoring_rate, whole):
    # An even grid of both times stands for their law, so that there is no sampling error to allow for.
    true, limit = (part.ravel() for part in np.meshgrid(*[-np.log((np.arange(150) + 0.5) / 150)] * 2))
    up, down = (
        ((lambda t: np.ceil(4 * t) / 4), (lambda t: np.floor(4 * t) / 4)) if whole else (np.abs, np.abs)
    )
    true, limit = up(true), up(limit * 1.001)
    y = sf.outcome(np.minimum(true, limit), true <= limit)
    jitter = 0 if whole else np.linspace(0, 1e-9, len(y))
    y["time"] += jitter
    models = [lambda t, X, rate=rate: np.exp(-rate * down(t)) for rate in (event_rate, censoring_rate)]
    targets, weights = c.doubly_robust_targets(None, y, *models, horizon=1.5)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    error = abs(np.mean(np.sum(targets * weights, axis=1)) - np.minimum(true, 1.5).mean())
    assert error < 0.005 if 1 in (event_rate, censoring_rate) else error > 0.05


def test_shapes_that_would_broadcast_are_refused():
    with pytest.raises(sf.InputError, match="Make them equal"):
        c.squared_loss(np.ones((3, 1)), np.ones(3), np.ones(3))
    with pytest.raises(sf.InputError, match="one prediction for each row"):
        c.doubly_robust_loss(np.ones(2), np.ones((3, 2)), np.ones((3, 2)))
