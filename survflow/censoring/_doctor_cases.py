"""The censoring kernels with made-up arguments, for `survflow doctor` to check."""

import functools
from typing import Any

import jax
import numpy as np

from survflow.censoring import _counting, _surrogate
from survflow.censoring._beran_pass import (
    Queries,
    Records,
    Variant,
    arrange,
    for_card,
    local_hazards,
    nearest_squared,
)
from survflow.censoring._learning import Layers, fit_linear, fit_network, forward
from survflow.data import outcome
from survflow.runtime import Call, Kernel, cohort


def beran(generator: np.random.Generator, card: bool) -> Call:
    variant = Variant("gaussian", entries=False, ties=False, central=True)
    return functools.partial(local_hazards, variant), _pass(
        *cohort(generator, card), 1008 * (64 if card else 1)
    )


def beran_curves(generator: np.random.Generator, card: bool) -> Call:
    """The pass without its shortcuts: tied times, distances by subtraction, and rescaled weights."""
    points, time, event = cohort(generator, card)

    def jumps(records: Records, queries: Queries) -> Any:
        queries = queries._replace(nearest=nearest_squared(records, queries))
        return local_hazards(Variant("gaussian", curves=True, entries=False), records, queries)

    records, queries = _pass(points, np.ceil(100 * time), event, 64)
    return jumps, (for_card(records, 64) if card else records, queries)


def bandwidths(generator: np.random.Generator, card: bool) -> Call:
    points, time, _ = cohort(generator, card)
    ids, size = np.arange(len(time)), 512 if card else 64
    table = (points.T, ids, np.ones(len(time)), time - 1, np.geomspace(0.1, 2, 15))
    kernel = functools.partial(_surrogate.kernel_regression, kernel="gaussian")
    return kernel, (*table, points[:size], ids[:size])


def kaplan_meier(generator: np.random.Generator, card: bool) -> Call:
    _, time, event = cohort(generator, card)
    return _counting.kaplan_meier, (_counting.risk_sets(outcome(time, event)), 0.5 + time)


def linear_regression(generator: np.random.Generator, card: bool) -> Call:
    """Independent columns, so that the solve does not magnify rounding."""
    points, noise, _ = cohort(generator, card)
    weights = np.full(len(noise), 1 / len(noise))
    return functools.partial(fit_linear, squared=True), (points, points[:, 0] + noise, weights, 0.01, 0.5)


def neural_regression(generator: np.random.Generator, card: bool) -> Call:
    """Few steps, since training magnifies rounding. Weights of 1 draw the same rows in either precision."""
    points, noise, _ = cohort(generator, card)

    def predictions(linear: Layers, points: jax.Array, target: jax.Array, ones: jax.Array) -> jax.Array:
        settings = {"key": jax.random.key(0), "hidden": (32, 32), "steps": 20, "squared": True}
        return forward(fit_network(linear, points, target, ones, ones, 3e-3, 0.5, **settings), points)

    start = [(np.zeros((points.shape[1], 1)), np.zeros(1))]
    return predictions, (start, points, points[:, 0] + noise, np.ones(len(noise)))


def _pass(points: np.ndarray, time: np.ndarray, event: np.ndarray, size: int) -> tuple[Records, Queries]:
    """The records, and queries at the first `size` rows: each without itself, up to the middle event."""
    records, closing = arrange(points, time, event, 0 * time, np.ones(len(time)), np.arange(len(time)))
    own, jumps = np.arange(size, dtype=np.int32), np.full(size, len(closing) // 2, np.int32)
    return records, Queries(points[:size], np.full(size, 0.5), np.zeros(size), own, jumps)


DOCTOR_CASES = {
    "beran": Kernel(beran),
    "beran_curves": Kernel(beran_curves),
    "bandwidths": Kernel(bandwidths),
    "kaplan_meier": Kernel(kaplan_meier),
    "linear_regression": Kernel(linear_regression),
    "neural_regression": Kernel(neural_regression),
}
