"""How far a stress test's measures move with the model's parameters, apart from the simulation's noise.

A "fit" is one draw of the parameters from the model's posterior.
"""

import numpy as np
import pandas as pd
from scipy import optimize

from survflow.risk._draws import Draws
from survflow.risk._forecast import Forecast
from survflow.risk._losses import LossDistribution
from survflow.risk._measures import WeightedDraws, measure_column
from survflow.risk._pool import Pool
from survflow.risk._term_structure import TermStructure

BOUNDS = (0.025, 0.975)
_REPLAYED_DRAWS = 1024  # under each fit


def model_intervals(
    structure: TermStructure, result: LossDistribution, levels: tuple[float, ...], fits: int
) -> pd.DataFrame:
    """A row for each horizon, with `_model_lower` and `_model_upper` after each measure's name.

    Expected values are exact under each fit. For a tail measure, every fit is simulated on the same few
    draws. The difference from the fitted model on those draws is added to the measure from all draws, so the
    noise that the fits share cancels.
    """
    pool = result._pool
    ends = [pool.schedule.step_of(horizon) for horizon in result.horizons]
    kept, weights = _thinned(result._all_losses, result.weights)
    expected, losses = _under_each_fit(structure, pool, result._draws[kept], ends, fits)
    rows = []
    for h, horizon in enumerate(result.horizons):
        values = {"expected_defaults": expected[:, 0, h], "expected_loss": expected[:, 1, h]}
        whole, fitted = result.at(horizon)._weighted, WeightedDraws(result._all_losses[kept, h], weights)
        samples = [WeightedDraws(own[:, h], weights) for own in losses]
        for level in levels:
            for name, measure in (
                ("value_at_risk", WeightedDraws.quantile),
                ("expected_shortfall", WeightedDraws.shortfall),
            ):
                moves = np.array([measure(sample, level) for sample in samples]) - measure(fitted, level)
                values[measure_column(name, level)] = np.maximum(measure(whole, level) + moves, 0.0)
        rows.append(
            {
                f"{name}_model_{side}": bound
                for name, drawn in values.items()
                for side, bound in zip(("lower", "upper"), np.quantile(drawn, BOUNDS), strict=True)
            }
        )
    return pd.DataFrame(rows)


def _under_each_fit(
    structure: TermStructure, pool: Pool, draws: Draws, ends: list[int], fits: int
) -> tuple[np.ndarray, np.ndarray]:
    """The expected defaults and loss, (fits, 2, horizons), and the losses, (fits, draws, horizons)."""
    expected, losses = np.zeros((fits, 2, len(ends))), np.zeros((fits, len(draws), len(ends)))
    for rows in structure.blocks(fits):
        shared = pool.schedule[rows], pool.severity[rows], pool.copula[rows]
        for fit, forecast in enumerate(zip(*structure.forecast_rows(rows, fits), strict=True)):
            part = Pool(Forecast(*forecast), *shared, first_name=rows.start)
            expected[fit] += [values.sum(axis=0)[ends] for values in part.expected()]
            losses[fit] += part.losses(draws)
    return expected, losses


def _thinned(losses: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few of the draws, and weights with which they stand for all.

    About as many are taken from the worst 10% to 1% of the losses as from the worst 1% to 0.1%, and so on.
    """
    if len(weights) <= _REPLAYED_DRAWS:
        return np.arange(len(weights)), weights
    beyond = np.full(len(weights), np.inf)  # the weight of the draws that are as bad, at the worst horizon
    for column in losses.T:
        order = np.argsort(-column, kind="stable")
        beyond[order] = np.minimum(beyond[order], np.cumsum(weights[order]))
    order = np.argsort(beyond, kind="stable")
    merit = np.maximum(weights[order] / np.maximum(beyond[order], 1e-300), 1e-12)

    def chances(log_scale: float) -> np.ndarray:
        return np.minimum(np.exp(log_scale) * merit, 1.0)

    chance = chances(optimize.brentq(lambda x: chances(x).sum() - _REPLAYED_DRAWS, -30, 30))
    picked = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0.0) > 0  # evenly along the order
    return order[picked], (weights[order] / chance)[picked] * picked.mean()
