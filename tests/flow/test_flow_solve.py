"""The numerical parts, against SciPy and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from survflow.nn import BASES, GatedField, Solver, flatten, unflatten

Z = np.linspace(-2, 2, 5)


def random_field(kind, windows=1):
    generator = np.random.default_rng(0)
    field = GatedField.random(kind, 4, windows, generator)
    field = jax.tree.map(lambda leaf: leaf + generator.normal(0, 0.3, leaf.shape), field)
    return field, generator.normal(0, 0.7, (windows, 4, len(Z)))


def solve_one(solver, *member):
    field, gates, z = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], member)
    return [end[0] for end in solver(field.gated(gates), z)]


@pytest.mark.parametrize(
    ("base", "law"), [("gumbel", stats.gumbel_l), ("logistic", stats.logistic), ("normal", stats.norm)]
)
def test_base_laws_match_scipy_far_into_the_tails(base, law):
    latent = np.array([-30, -15.1, -5.1, -4.9, -1, 0, 2, 4.9, 5.1, 12], np.float32)

    def truth(u):
        return np.log(-np.where(u < 0, np.log1p(-law.cdf(np.minimum(u, 0))), law.logsf(u)))

    (log_cumulative, log_hazard), (slope, _) = jax.jit(
        lambda u: jax.jvp(BASES[base], (u,), (jnp.ones_like(u),))
    )(latent)
    latent = latent.astype(float)
    np.testing.assert_allclose(log_cumulative, truth(latent), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(log_hazard, law.logpdf(latent) - law.logsf(latent), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(slope, (truth(latent + 1e-5) - truth(latent - 1e-5)) / 2e-5, rtol=1e-3)


@pytest.mark.parametrize(("kind", "windows"), [("steps", 1), ("neural", 2)])
def test_state_and_log_derivative_match_scipy(kind, windows):
    field, gates = random_field(kind, windows)
    with jax.enable_x64():
        velocity = jax.jit(lambda s, z: field.gated(gates)(s, z)[0])
        ends = [
            integrate.solve_ivp(velocity, (0, 1), Z + h, rtol=1e-11, atol=1e-12).y[:, -1]
            for h in (-1e-4, 1e-4)
        ]
        solve = jax.jit(lambda steps: solve_one(Solver(steps, adjoint="scan"), field, gates, Z))
        state, log_slope = map(np.asarray, solve(64))
        coarse, finer = (np.abs(np.asarray(solve(steps)[0]) - state).max() for steps in (8, 16))
    np.testing.assert_allclose(state, np.mean(ends, axis=0), atol=1e-6)
    np.testing.assert_allclose(log_slope, np.log((ends[1] - ends[0]) / 2e-4), atol=1e-6)
    assert np.log2(coarse / finer) > 3.5


@pytest.mark.parametrize("adjoint", ["scan", "recursive", "backsolve"])
def test_coarse_steps_give_the_slope_of_their_own_map(adjoint):
    field, gates = random_field("steps", 1)
    gates, solver = 3 * gates, Solver(2, adjoint=adjoint)  # as strong as training can make them
    with jax.enable_x64():
        solve = jax.jit(lambda z: solve_one(solver, field, gates, z))
        below, above = (np.asarray(solve(Z + h)[0]) for h in (-1e-5, 1e-5))
        np.testing.assert_allclose(solve(Z)[1], np.log((above - below) / 2e-5), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "solver",
    [
        Solver(16),
        Solver(16, adjoint="scan"),
        Solver(32, adjoint="backsolve"),
        Solver(tolerance=1e-9),
        Solver(tolerance=1e-9, adjoint="backsolve"),
    ],
    ids=["recursive", "scan", "backsolve", "adaptive-recursive", "adaptive-backsolve"],
)
def test_adjoints_match_finite_differences(solver):
    template = (*random_field("steps"), Z)

    @eqx.filter_jit
    @jax.value_and_grad
    def loss(vector):
        state, log_slope = solve_one(solver, *unflatten(template, vector))
        return jnp.sum(state**2 / 2 - log_slope)

    with jax.enable_x64():
        vector = flatten(template)
        differences = [(loss(vector + h)[0] - loss(vector - h)[0]) / 2e-4 for h in 1e-4 * np.eye(len(vector))]
        np.testing.assert_allclose(loss(vector)[1], differences, rtol=1e-4, atol=1e-5)


def test_the_adaptive_solve_keeps_to_its_tolerance():
    field, gates = random_field("steps")
    with jax.enable_x64():
        velocity = jax.jit(lambda s, z: field.gated(3 * gates)(s, z)[0])
        truth = integrate.solve_ivp(velocity, (0, 1), Z, rtol=1e-12, atol=1e-13).y[:, -1]
        for tolerance in (1e-4, 1e-9):
            state = solve_one(Solver(1, tolerance), field, 3 * gates, Z)[0]
            np.testing.assert_allclose(state, truth, rtol=10 * tolerance, atol=10 * tolerance)
