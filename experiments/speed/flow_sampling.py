"""20,000 draws for each of 1,000 rows: the table, against a solve for each draw and NumPy's Weibull."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import survflow as sf
from experiments.common import parser, print_table, timed
from survflow.data._simulate import loan_book
from survflow.nn._field import bounded
from survflow.nn._solve import Solver

ROWS, DRAWS, SOLVED_ROWS = 1000, 20_000, 50
parser(__doc__).parse_args()
book = loan_book(20_000)  # enough events for a warp, which is the slower case
model, X = sf.FlowSurvival(random_state=0).fit(book.X, book.y), book.X[:ROWS]
ensemble, generator = model.ensemble_, np.random.default_rng(0)


class Backwards(eqx.Module):
    forwards: eqx.Module

    def __call__(self, s, z):
        return -self.forwards(1 - s, z)[0], jnp.zeros_like(z)


@jax.jit
def solve_each(x, latent):
    """The cheapest way to solve for each draw: one member, run backwards from the base law."""
    flow = jax.tree.map(lambda weights: jnp.asarray(weights[:1]), ensemble.members)
    controls = flow.controls(x[None, None])[:, 0, 0]
    backwards = Backwards(flow.time_map.stages[0].gated(bounded(controls[3:])[None, None]))
    z = Solver(ensemble.steps, adjoint="scan")(backwards, latent[None] - controls[0])[0][0]
    return ensemble.time_scale.unit * jnp.exp(
        ensemble.time_scale.spread * (z * jnp.exp(-bounded(controls[2])) + controls[1])
    )


def by_solving():
    inputs = ensemble.inputs(model.encoder_.transform(X[:SOLVED_ROWS], np.float32))
    return np.array([solve_each(x, generator.logistic(size=DRAWS)) for x in inputs])


table = timed(lambda: model.predict_distribution(X).sample(DRAWS), repeats=5)[0]
solving = timed(by_solving, repeats=3)[0] * ROWS / SOLVED_ROWS
weibull = timed(lambda: generator.weibull(1.5, (ROWS, DRAWS)) * book.scales[:ROWS, 2:], repeats=5)[0]
print_table(
    ["Method", "Seconds", "Against the table"],
    [
        [label, seconds, seconds / table]
        for label, seconds in (
            ("The table, from the covariates on", table),
            (f"A solve for each draw, scaled up from {SOLVED_ROWS} rows", solving),
            ("NumPy's Weibull", weibull),
        )
    ],
    digits=3,
)
