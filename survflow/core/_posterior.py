"""Drawing from a NumPyro model's posterior, and saying whether to trust the draws.

A model is a function of one argument, its data, so that data of the same shape reuse the compiled program.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from survflow._errors import InputError, warn

Model: TypeAlias = Callable[[Any], None]

_MOST_R_HAT, _LEAST_EFFECTIVE, _MOST_PARETO_K = 1.05, 100, 0.7


def import_numpyro() -> ModuleType:
    try:
        import numpyro
    except ImportError as error:
        raise InputError(
            'Bayesian models need NumPyro. Install it with pip install "survflow[bayes]".'
        ) from error
    return numpyro


def run_nuts(
    model: Model, data: Any, draws: int, warmup: int, chains: int, seed: int
) -> tuple[dict[str, np.ndarray], int]:
    """Each site's draws as (chains, draws, ...), and the number of divergent transitions."""
    runs = [_chain(model, data, draws, warmup, key) for key in jax.random.split(jax.random.key(seed), chains)]
    sites, diverging = jax.tree.map(lambda *values: np.stack(values), *runs)
    return sites, int(diverging.sum())


def diagnose(draws: np.ndarray, divergences: int) -> pd.DataFrame:
    """Split R-hat and effective sample size of (chains, draws, quantities). It warns if they are poor."""
    diagnostics = import_numpyro().diagnostics
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat, effective = diagnostics.split_gelman_rubin(draws), diagnostics.effective_sample_size(draws)
    # Antithetic chains can give a negative estimate, which stands for a very large one.
    total = draws.shape[0] * draws.shape[1]
    effective = np.minimum(np.where(effective < 0, np.inf, effective), total * np.log10(total))
    if not (r_hat.max() <= _MOST_R_HAT and effective.min() >= _LEAST_EFFECTIVE) or divergences:
        warn(
            f"The sampler may not have converged: R-hat up to {r_hat.max():.3f}, as few as "
            f"{effective.min():.0f} effective draws, and {divergences} divergences. Raise warmup and draws."
        )
    return pd.DataFrame({"r_hat": r_hat, "effective_draws": effective})


def run_variational(
    model: Model, data: Any, draws: int, steps: int, seed: int
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Each site's draws from a mean-field normal approximation, and its diagnostics. It warns if poor."""
    from scipy import stats

    sites, losses, log_ratios = jax.device_get(_variational(model, data, draws, steps, jax.random.key(seed)))
    if not np.isfinite(log_ratios).all():
        raise InputError('Variational inference diverged. Use inference="nuts".')
    # Yao et al. (2018): the tail index of the ratios of posterior to approximation.
    ratios = np.sort(np.exp(log_ratios - log_ratios.max()))[-int(3 * np.sqrt(len(log_ratios))) :]
    pareto_k = float(stats.genpareto.fit(ratios[1:] - ratios[0], floc=0)[0])
    *_, before, last = np.array_split(losses, 4)
    gain, noise = before.mean() - last.mean(), np.sqrt(2 * last.var() / len(last))
    if gain > 1 + 3 * noise:
        warn(f"Variational inference was still improving, by {gain:.3g} in its last quarter. Raise steps.")
    elif pareto_k > _MOST_PARETO_K:
        warn(
            f"The variational posterior is rough (Pareto k {pareto_k:.2f}), so bands may be too narrow. "
            'Use inference="nuts".'
        )
    return sites, {"elbo": float(log_ratios.mean()), "elbo_gain": float(gain), "pareto_k": pareto_k}


@eqx.filter_jit
def _chain(model: Model, data: Any, draws: int, warmup: int, key: jax.Array) -> Any:
    """One program for the whole chain: NumPyro's own driver compiles dozens of small ones."""
    infer = import_numpyro().infer
    kernel = infer.NUTS(model, target_accept_prob=0.97, init_strategy=infer.init_to_uniform(radius=1))

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (data,), {})
        return state, (state.z, state.diverging)

    trace = jax.lax.scan(step, kernel.init(key, warmup, None, (data,), {}), length=warmup + draws)[1]
    points, diverging = jax.tree.map(lambda values: values[warmup:], trace)
    return jax.lax.map(kernel.postprocess_fn((data,), {}), points), diverging


@eqx.filter_jit
def _variational(model: Model, data: Any, draws: int, steps: int, key: jax.Array) -> Any:
    numpyro = import_numpyro()
    infer, keys = numpyro.infer, jax.random.split(key, 3)
    guide = infer.autoguide.AutoNormal(model, init_loc_fn=infer.init_to_feasible, init_scale=0.7)
    optimizer = numpyro.optim.Adam(lambda step: 0.05 * 0.02 ** (step / steps))
    svi = infer.SVI(model, guide, optimizer, infer.Trace_ELBO())
    state, losses = jax.lax.scan(
        lambda state, _: svi.update(state, data), svi.init(keys[0], data), length=steps
    )
    found = svi.get_params(state)
    log_ratios = jax.lax.map(
        lambda key: -svi.loss.loss(key, found, model, guide, data), jax.random.split(keys[1], 1000)
    )
    return (
        infer.Predictive(model, guide=guide, params=found, num_samples=draws)(keys[2], data),
        losses,
        log_ratios,
    )
