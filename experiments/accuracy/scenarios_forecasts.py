"""The scenario generator's forecasts of the economy, against a least-squares VAR and the bvar package."""

import contextlib
import io
import warnings

import numpy as np
import pandas as pd

from experiments.common import parser, print_table
from survflow.risk import ScenarioGenerator

SERIES = {
    "main": [
        "Unemployment rate",
        "Real GDP growth",
        "CPI inflation rate",
        "3-month Treasury rate",
        "Mortgage rate",
        "House Price Index (Level)",
    ],
    # The generator's constants were chosen on these.
    "other": [
        "Nominal GDP growth",
        "Real disposable income growth",
        "5-year Treasury yield",
        "Prime rate",
        "Commercial Real Estate Price Index (Level)",
    ],
}
HORIZONS, DRAWS = np.array([1, 4, 8, 12]), 1000


def as_growth(values, names):
    """An index is scored as its growth in a quarter, in percent. Periods are the last axis but one."""
    indices = np.array(["Index" in name for name in names])
    growth = 100 * np.diff(np.log(np.where(indices, values, 1.0)), axis=-2)
    return np.where(indices, growth, values[..., 1:, :])


def ours(past, seed, shocks=None):
    generator = ScenarioGenerator(random_state=seed).fit(past)
    if shocks:
        own = generator.autoregression_
        object.__setattr__(own, "shocks", shocks(own.shocks))
    paths = generator.sample(DRAWS, HORIZONS[-1], seed=seed).values
    return as_growth(
        np.concatenate([np.tile(past.to_numpy()[-1], (DRAWS, 1, 1)), paths], axis=1), past.columns
    )


def flow_shocks(shocks):
    """Draws from a masked autoregressive flow with sinh-arcsinh margins, stopped early on held-out shocks."""
    import jax

    root = np.linalg.cholesky(np.cov(shocks.T))
    white = np.linalg.solve(root, shocks.T).T[np.random.default_rng(0).permutation(len(shocks))]
    rows, held = np.resize(white, (192, len(root))), np.arange(192) % len(white) % 5 == 0
    normals = np.random.default_rng(1).normal(size=(4000, len(root)))
    drawn = np.asarray(jax.jit(_flow_draws)(rows, held, normals)) @ root.T
    return drawn - drawn.mean(axis=0)


def _flow_draws(rows, held, normals):
    import jax
    import jax.numpy as jnp
    import optax

    count = rows.shape[1]
    earlier = jnp.tril(jnp.ones((count, count)), -1)
    weights = (
        0.3 * jax.random.normal(jax.random.key(0), (count, count, 8)),
        jnp.zeros((count, 8, 4)),
        jnp.zeros((count, 4)),
    )

    def controls(weights, x):
        hidden = jnp.tanh(jnp.einsum("nj,ijh->nih", x, weights[0] * earlier[..., None]))
        return jnp.moveaxis(jnp.einsum("nih,ihc->nic", hidden, weights[1]) + weights[2], -1, 0)

    def loss(weights, chosen):
        shift, log_scale, skew, log_tail = controls(weights, rows)
        u = (rows - shift) * jnp.exp(-log_scale)
        w = jnp.exp(log_tail) * jnp.arcsinh(u) - skew
        logs = jnp.log(jnp.cosh(w)) + log_tail - log_scale - jnp.log1p(u**2) / 2 - jnp.sinh(w) ** 2 / 2
        return -(logs.sum(axis=1) @ chosen) / chosen.sum()

    optimizer = optax.adam(0.005)

    def step(carry, _):
        weights, state = carry
        updates, state = optimizer.update(jax.grad(loss)(weights, 1.0 - held), state)
        return (optax.apply_updates(weights, updates), state), (weights, loss(weights, 1.0 * held))

    trail, losses = jax.lax.scan(step, (weights, optimizer.init(weights)), length=150)[1]
    best, x = jax.tree.map(lambda leaf: leaf[jnp.argmin(losses)], trail), jnp.zeros_like(normals)
    for _ in range(count):
        shift, log_scale, skew, log_tail = controls(best, x)
        x = shift + jnp.exp(log_scale) * jnp.sinh((jnp.arcsinh(normals) + skew) * jnp.exp(-log_tail))
    return x


def least_squares(past, seed):
    values, generator = as_growth(past.to_numpy(), past.columns), np.random.default_rng(seed)
    design = np.c_[values[1:-1], values[:-2], np.ones(len(values) - 2)]
    slopes = np.linalg.lstsq(design, values[2:])[0]
    errors = values[2:] - design @ slopes
    root = np.linalg.cholesky(errors.T @ errors / (len(errors) - design.shape[1]))
    paths = [np.tile(row, (DRAWS, 1)) for row in values[-2:]]
    for _ in range(HORIZONS[-1]):
        mean = np.c_[paths[-1], paths[-2], np.ones(DRAWS)] @ slopes
        paths.append(mean + generator.normal(size=mean.shape) @ root.T)
    return np.stack(paths[2:], axis=1)


def bank_of_england(past, seed):
    """Four lags and a Minnesota prior by marginal likelihood, centred on random walks."""
    import bvar

    table = pd.DataFrame(as_growth(past.to_numpy(), past.columns), past.index[1:], past.columns)
    model = bvar.BVAR(4, bvar.NaturalConjugate(soc=False, sur=False), stationary=False, random_state=seed)
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        model.optimise_hyperparameters(table)
        model.sample(table, N_draws=DRAWS, progressbar=False)
        model.forecast(HORIZONS[-1], N_draws=DRAWS, N_burn=0)
    return np.asarray(model.forecast_unconditional)[:, -HORIZONS[-1] :]


def scores(method, history, origins):
    """The mean CRPS, (horizons, series); the mean energy score; and the coverage of 90% intervals."""
    truth, found = as_growth(history.to_numpy(), history.columns), []
    for origin in origins:
        end = history.index.get_loc(origin)
        paths = method(history.iloc[: end + 1], end)[:, HORIZONS - 1]
        actual = np.r_[truth, np.full((12, truth.shape[1]), np.nan)][end + HORIZONS - 1]
        ranks = (2 * np.arange(len(paths)) + 1 - len(paths)) / len(paths) ** 2
        crps = np.abs(paths - actual).mean(axis=0) - np.tensordot(ranks, np.sort(paths, axis=0), 1)
        misses, pairs = (
            (paths - other) / truth[:end].std(axis=0) for other in (actual, np.roll(paths, 1, 0))
        )
        energy = np.linalg.norm(misses, axis=2).mean(axis=0) - np.linalg.norm(pairs, axis=2).mean(axis=0) / 2
        low, high = np.quantile(paths, [0.05, 0.95], axis=0)
        found.append((crps, energy, ((low <= actual) & (actual <= high)) + 0 * actual))
    crps, energy, covered = (np.nanmean(each, axis=0) for each in zip(*found, strict=True))
    return crps, energy, covered.mean()


METHODS = {
    "generator": ours,
    "flow shocks": lambda past, seed: ours(past, seed, flow_shocks),
    "bvar": bank_of_england,
}


def main():
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--series", choices=SERIES, default="main")
    arguments.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = arguments.parse_args()
    table = pd.read_csv(options.data / "fed" / "2024-Table_2A_Historic_Domestic.csv")
    history = table.set_index(pd.PeriodIndex(table.Date, freq="Q").rename(None))[SERIES[options.series]]

    def rows():
        for first, last in (("1995Q1", "2016Q4"), ("2020Q4", "2023Q3")):
            origins = pd.period_range(first, last, freq="Q")
            crps, energy, covered = scores(least_squares, history, origins)
            yield f"{first} to {last}", "least squares", 1.0, 1.0, covered
            for name in options.methods:
                own = scores(METHODS[name], history, origins)
                yield (
                    "",
                    name,
                    *(np.exp(np.log(ratio).mean()) for ratio in (own[0] / crps, own[1] / energy)),
                    own[2],
                )

    print_table(["Origins", "Method", "CRPS", "Energy score", "Coverage of 90%"], rows(), 3)


if __name__ == "__main__":
    main()
