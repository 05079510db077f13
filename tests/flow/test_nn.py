"""The flow as a JAX library, against SciPy, closed forms and the estimator."""

import json
import subprocess
import sys
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import integrate, stats

import survflow as sf
from survflow.flow._own_parts import signature
from survflow.nn import Flow, _tabulating, as_distribution, call_network, log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")

SAVED = Path(__file__).parents[1] / "saved"
X = np.random.default_rng(0).normal(size=(6, 2))
TIMES = np.array([0.5, 2.0, 4.0, 9.0, 20.0, 60.0])


def without_weights(flow):
    return jax.tree.map(lambda leaf: leaf if leaf is flow._time_scale else 0 * leaf, flow)


def moved(flow, size=0.2):
    """Far enough from its start for the field to matter."""
    generator = np.random.default_rng(1)
    return jax.tree.map(lambda leaf: leaf + generator.normal(0, size, leaf.shape).astype(leaf.dtype), flow)


@pytest.fixture(scope="module")
def flow():
    return moved(Flow(2, key=jax.random.key(0), time_scale=5.0))


@pytest.fixture(scope="module")
def competing():
    return moved(Flow(2, key=jax.random.key(0), causes=2, time_scale=5.0, base="gumbel"), 0.1)


@eqx.filter_jit
def ask(flow, x, method, *arguments):
    return getattr(flow(x), method)(*arguments)


@pytest.mark.parametrize(
    ("base", "law"), [("logistic", stats.fisk(1, scale=5)), ("gumbel", stats.expon(scale=5))]
)
def test_with_no_weights_it_is_its_base_law(base, law):
    flow = without_weights(Flow(2, key=jax.random.key(0), base=base, time_scale=5.0))
    probs = np.array([0, 1e-4, 0.2, 0.5, 0.99, 1])
    found = jax.jit(lambda d: (d.survival(TIMES), d.log_prob(TIMES), d.quantile(probs)))(flow(X))
    for ours, theirs in zip(found, (law.sf(TIMES), law.logpdf(TIMES), law.ppf(probs)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=3e-5)


def test_the_density_integrates_to_the_survival_and_the_ends_are_exact(flow):
    grid = np.geomspace(1e-7, 20, 2001)
    area = integrate.simpson(
        np.exp(ask(flow, X, "log_prob", grid[:, None])) * grid[:, None], x=np.log(grid), axis=0
    )
    first, last, *ends = ask(flow, X, "survival", np.array([1e-7, 20, -1, 0, np.inf])[:, None])
    np.testing.assert_allclose(area, first - last, atol=1e-4)
    np.testing.assert_array_equal(ends, np.array([1, 1, 0])[:, None] * np.ones(6))


def test_batches_broadcast_and_map_in_every_way(flow):
    whole = ask(flow, X, "survival", TIMES)
    ways = [
        lambda: flow(X.reshape(2, 3, 2)).survival(TIMES.reshape(2, 3)).ravel(),
        lambda: jnp.diag(flow(X[:, None]).survival(TIMES)),
        lambda: jax.vmap(lambda x, t: flow(x).survival(t))(X, TIMES),
        lambda: jax.vmap(flow)(X).survival(TIMES),
        lambda: jax.vmap(lambda law, t: law.survival(t))(flow(X), TIMES),
        lambda: jax.tree.map(lambda leaf: leaf[::-1], flow(X)).survival(TIMES[::-1])[::-1],
    ]
    np.testing.assert_allclose(jax.jit(lambda: [way() for way in ways])(), [whole] * len(ways), rtol=1e-5)
    assert flow(X[:0]).survival(1.0).shape == (0,)


def test_a_stack_of_flows_keeps_each_one_apart(flow):
    other = moved(flow, 0.3)
    laws = jax.vmap(lambda each: each(X))(jax.tree.map(lambda *leaves: jnp.stack(leaves), flow, other))
    expected = [ask(each, X, "survival", TIMES) for each in (flow, other)]
    np.testing.assert_allclose(jax.jit(lambda laws: laws.survival(TIMES))(laws), expected, rtol=1e-5)
    with pytest.raises(sf.InputError, match="different flows"):
        as_distribution(laws)


def test_samples_follow_the_law_and_have_the_gradient_of_their_quantile(flow):
    def draws(x):
        return flow(x).sample(jax.random.key(3), (2000,))

    step = np.array([0.02, 0], np.float32)
    times, slopes = jax.jit(lambda x: jax.jvp(draws, (x,), (step,)))(X[0].astype(np.float32))
    assert stats.kstest(1 - ask(flow, X[0], "survival", times), "uniform").pvalue > 1e-3
    up, down = (jax.jit(draws)(X[0] + h) for h in (step, -step))
    np.testing.assert_allclose(slopes / times, np.log(up / down) / 2, atol=2e-5, rtol=0.01)


def test_incidence_matches_quadrature(competing):
    grid = np.geomspace(1e-25, 9, 4001)
    scores = jax.jit(lambda cause: log_likelihood(competing(X), grid[:, None], cause=cause))
    for cause in (1, 2):
        expected = integrate.simpson(np.exp(scores(cause)) * grid[:, None], x=np.log(grid), axis=0)
        np.testing.assert_allclose(ask(competing, X, "incidence", 9.0, cause), expected, atol=1e-4)
        np.testing.assert_allclose(
            as_distribution(competing(X)).incidence([9], cause)[:, 0], expected, atol=1e-4
        )


def test_the_likelihood_of_every_kind_of_outcome_is_the_exponential_one():
    flow = without_weights(Flow(2, key=jax.random.key(0), base="gumbel", causes=2, time_scale=4.0))
    law, inf = stats.expon(scale=2), np.inf
    rows = {
        "time": [1, 1, 0, 2, 2, 0],
        "upper": [1, inf, 3, 2, 5, inf],
        "entry": [0, 0.5, 0, 1, 1, 0],
        "cutoff": [inf, inf, inf, 4, 6, inf],
        "cause": [1, 0, 2, 2, 1, 0],
    }
    expected = [
        law.pdf(1) / 2,
        law.sf(1) / law.sf(0.5),
        law.cdf(3) / 2,
        law.pdf(2) / 2 / (law.sf(1) - law.sf(4)),
        (law.sf(2) - law.sf(5)) / 2 / (law.sf(1) - law.sf(6)),
        1,
    ]

    def total(flow):
        each = log_likelihood(flow(X), **{name: np.array(values) for name, values in rows.items()})
        return each.sum(), each

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(flow)
    np.testing.assert_allclose(found, np.log(expected), atol=1e-5)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_plain_adam_recovers_a_weibull(weibull):
    x, y = weibull.X.to_numpy(), weibull.y
    flow, optimizer = Flow(3, key=jax.random.key(0)), optax.adam(0.003)

    def step(state, _):
        loss = jax.grad(lambda flow: -log_likelihood(flow(x), y["time"], y["event"]).mean())
        updates, moments = optimizer.update(loss(state[0]), state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    (flow, _), _ = jax.lax.scan(step, (flow, optimizer.init(flow)), length=80)
    times, d = np.linspace(0.1, 3, 20), as_distribution(flow(x))
    assert np.abs(d.survival(times) - weibull.survival(times)).mean() < 0.03
    np.testing.assert_allclose(d.survival(times), ask(flow, x, "survival", times[:, None]).T, atol=1e-4)
    losses = sf.risk.simulate(d, exposure=1.0, lgd=1.0, horizon=1.0, n=2000)
    assert losses.expected_loss == pytest.approx(d.incidence([1.0]).sum(), rel=0.01)


@pytest.mark.parametrize(
    "settings",
    [{"solver": diffrax.Heun(), "steps": 100}, {"tolerance": 1e-6, "adjoint": diffrax.BacksolveAdjoint()}],
    ids=["Heun", "backsolve"],
)
def test_it_takes_the_solvers_and_adjoints_of_diffrax(flow, settings):
    gradient = eqx.filter_jit(jax.grad(lambda x, flow: flow(x).log_prob(TIMES).sum()))
    other = moved(Flow(2, key=jax.random.key(0), time_scale=5.0, **settings))
    np.testing.assert_allclose(gradient(X, other), gradient(X, flow), atol=1e-3)


@pytest.mark.parametrize("name", ["causes", "stages", "format-2-warped"])
def test_a_fitted_estimator_keeps_its_members_warp_masses_and_tail(name):
    model = sf.load(SAVED / f"FlowSurvival-{name}.sf")
    rows = pd.DataFrame(json.loads((SAVED / f"FlowSurvival-{name}.json").read_text())["X"])
    times, probs = np.array([0, 1, 3.9, 4, 5.7, 15, 2 * model.follow_up_, np.inf]), np.array([0.05, 0.2, 0.3])
    d, law, cause = (
        model.predict_distribution(rows),
        model.to_jax()(model.encode(rows)),
        (*model.causes_, 1)[0],
    )
    survival, incidence, quantiles = jax.jit(
        lambda law: (
            law.survival(times[:, None]),
            law.incidence(times[:, None], cause),
            law.quantile(probs[:, None]),
        )
    )(law)
    np.testing.assert_allclose(survival.T, d.survival(times), atol=1e-4)
    np.testing.assert_allclose(incidence.T, d.incidence(times, cause), atol=1e-4)
    np.testing.assert_allclose(quantiles.T, d.quantile(probs), rtol=2e-3)
    np.testing.assert_allclose(as_distribution(law).survival(times), d.survival(times), atol=1e-4)


def test_the_time_scale_is_saved_and_weight_decay_leaves_it_alone(tmp_path):
    flow = jax.tree.map(lambda leaf: 0.3 * leaf, Flow(2, key=jax.random.key(0), time_scale=36.0))
    eqx.tree_serialise_leaves(tmp_path / "flow.eqx", flow)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "flow.eqx", Flow(2, key=jax.random.key(1)))
    assert loaded.time_scale == pytest.approx(36.0)
    np.testing.assert_array_equal(ask(loaded, X, "survival", TIMES), ask(flow, X, "survival", TIMES))


@pytest.mark.parametrize("name", [None, "causes", "large", "monotone"])
def test_it_exports_with_a_free_batch_size(competing, name):
    flow, x, cause = competing, X, 1
    if name:
        model = sf.load(SAVED / f"FlowSurvival-{name}.sf")
        x = model.encode(pd.DataFrame(json.loads((SAVED / f"FlowSurvival-{name}.json").read_text())["X"]))
        flow, cause = model.to_jax(), (*model.causes_, 1)[0]

    @jax.jit
    def answers(x, t):
        law = flow(x)
        return [law.survival(t)] if name == "large" else [law.incidence(t, cause), law.quantile(t / 20)]

    (rows,) = jax.export.symbolic_shape("rows")
    shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((rows, x.shape[1]), (rows,)))
    arguments = x[:3].astype("float32"), TIMES[:3].astype("float32")
    exported = jax.export.export(answers)(*shapes)
    if name in (None, "large"):  # the others take long to compile
        np.testing.assert_allclose(exported.call(*arguments), answers(*arguments), rtol=1e-4)
    assert exported.out_avals[0].shape == (rows,)


def test_a_card_solves_the_same_curves_in_loops_of_known_length(monkeypatch):
    model = sf.load(SAVED / "FlowSurvival-causes.sf")
    rows = pd.DataFrame(json.loads((SAVED / "FlowSurvival-causes.json").read_text())["X"])
    on_cpu = model.predict_distribution(rows).survival(TIMES[:4])
    programs, solve = [], _tabulating.solve_knots

    def spy(time_map, solver, *arrays):
        programs.append(str(jax.make_jaxpr(lambda: solve(time_map, solver, *arrays))()))
        return solve(time_map, solver, *arrays)

    monkeypatch.setattr(_tabulating, "solve_knots", spy)
    for module in ("nn._tabulating", "flow.prediction._ensemble"):
        monkeypatch.setattr(f"survflow.{module}.on_accelerator", lambda: True)
    np.testing.assert_allclose(model.predict_distribution(rows).survival(TIMES[:4]), on_cpu, atol=1e-5)
    assert programs and not any("while" in program for program in programs)


def test_a_path_conditioned_past_a_change_has_the_later_hazard_at_once():
    model = sf.load(SAVED / "FlowSurvival.sf")
    rows = pd.DataFrame(json.loads((SAVED / "FlowSurvival.json").read_text())["X"])[:2]
    found = model.predict_path(rows, [0, 1]).given_survival(2).hazard([0])
    np.testing.assert_allclose(found, model.predict_distribution(rows[1:]).hazard([2]), rtol=1e-6)


def test_a_network_of_your_own_gets_keys_in_training_only_and_members_that_differ(weibull):
    class Noisy(eqx.Module):
        layer: eqx.nn.Linear

        def __call__(self, x, key=None):
            return jnp.tanh(self.layer(x)) + (0.0 if key is None else 50 + jax.random.normal(key, (4,)))

    network = Noisy(eqx.nn.Linear(3, 4, key=jax.random.key(0)))
    np.testing.assert_array_equal(call_network(network, np.zeros((1, 3)))[0], network(np.zeros(3)))
    model = sf.FlowSurvival(
        network=network, optimizer=optax.sgd(1e-7), members=2, max_steps=25, random_state=0
    )
    members = model.set_params(penalty=0).fit(weibull.X[:200], weibull.y[:200]).ensemble_.members.conditioner
    first, second = members.network.layer.weight
    np.testing.assert_allclose(first, network.layer.weight, atol=1e-5)  # Adam would have moved it far
    assert np.abs(second - first).mean() > 0.01
    # Only the 50 that comes with a key can make the head's gradient so much larger than the bias's.
    assert np.abs(members.head).max() > 10 * np.abs(members.bias[:, 1:]).max()


def test_bad_input_is_refused_by_name(flow, competing):
    key = jax.random.key(0)
    for message, call in {
        "features must be a whole number": lambda: Flow(0, key=key),
        "Unknown base": lambda: Flow(2, key=key, base="cauchy"),
        "time_scale must be a positive": lambda: Flow(2, key=key, time_scale=0),
        "solver must be a diffrax": lambda: Flow(2, key=key, solver="rk4"),
        "no error estimate": lambda: Flow(2, key=key, solver=diffrax.Euler(), tolerance=1e-3),
        "distinct labels": lambda: Flow(2, key=key, causes=[0, 1]),
        "flow's 2 features": lambda: flow(np.ones(3)),
        "does not broadcast": lambda: flow(X).survival(np.ones(4)),
        "Unknown cause 0": lambda: competing(X).incidence(1.0, 0),
        "give event, upper or cause": lambda: log_likelihood(flow(X), TIMES),
        r"time has shape \(6,\) and event has \(6, 1\)": lambda: log_likelihood(flow(X), TIMES, X[:, :1] > 0),
        "and the law has": lambda: log_likelihood(flow(X), TIMES[:, None], X[:, :1] > 0),
        "Give cause": lambda: log_likelihood(competing(X), TIMES, True),
        "Causes count from 1": lambda: log_likelihood(competing(X), TIMES, True, cause=0),
        "In 1 of 6 rows, time is negative": lambda: log_likelihood(flow(X), TIMES - 1, True),
        "cannot be traced": lambda: jax.jit(lambda x: as_distribution(flow(x)))(X),
    }.items():
        with pytest.raises(sf.InputError, match=message):
            call()
    traced = jax.jit(lambda t: log_likelihood(flow(X), t, True))(TIMES - 1)
    np.testing.assert_array_equal(np.isnan(traced), TIMES < 1)


def test_the_library_needs_no_pandas():
    code = (
        "import sys, jax, survflow as sf; flow = sf.nn.Flow(1, key=jax.random.key(0));"
        "jax.eval_shape(lambda x: sf.nn.log_likelihood(flow(x), 1.0, True), jax.numpy.ones(1));"
        "sys.exit('pandas' in sys.modules or 'sklearn' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_network_without_weights_has_a_signature():
    fixed = [signature(eqx.nn.Lambda(function), 3) for function in (lambda row: row, jnp.tanh)]
    np.testing.assert_allclose(fixed[1], np.tanh(fixed[0]), rtol=1e-5)
