"""Draws of a Cox model from its subjects' influences, for bands that follow the design.

A subject moves the coefficients, and the logarithm of each stratum's baseline at a few of its jumps, called
knots. The sandwich of all those together keeps what strata and causes have in common.
"""

import numpy as np

from survflow.hazards._covariance import standard_draws
from survflow.hazards._partial_fit import PartialFit
from survflow.hazards._partial_likelihood import PartialLikelihood
from survflow.hazards._spans import gather
from survflow.hazards._strata import running_sums

_MOST_KNOTS, _ALL_KNOTS = 64, 1024  # in a stratum, and in all of a cause's
_MOST_CELLS, _FEWEST_GROUPS = 1 << 20, 32


def summarise_influences(
    fits: list[PartialFit], likelihoods: list[PartialLikelihood], subject: np.ndarray, stratum: np.ndarray
) -> dict[str, list[np.ndarray]]:
    """For each cause, its `knots`, and the `roots` that take standard normals to its slopes and knots."""
    places = [_blocks(fit.stratum) for fit in fits]
    width = sum(len(fit.slopes) + len(knots) for fit, (_, knots) in zip(fits, places, strict=True))
    # Many subjects are added up in random groups with random signs, which leaves the sandwich unbiased.
    count, generator = subject.max() + 1, np.random.default_rng(0)
    groups = min(count, max(_MOST_CELLS // width, _FEWEST_GROUPS))
    group, sign = generator.permutation(count) % groups, generator.choice([-1.0, 1.0], count)
    parts = []
    for fit, likelihood, (block, knots) in zip(fits, likelihoods, places, strict=True):
        assert fit.influence is not None
        strata = stratum.max() + 1
        edges = np.searchsorted(fit.stratum, np.arange(strata + 1))
        tops = np.full(strata, -np.inf)
        np.maximum.at(tops, fit.stratum, fit.jumps.log_sizes)
        sizes = np.exp(np.maximum(fit.jumps.log_sizes - tops[fit.stratum], -300.0))
        weights, cell = likelihood.subject_weights(subject) * sign[subject], group[subject] * strata + stratum
        total, moves = np.zeros((groups, strata)), np.empty((groups, len(knots)))
        for k, scores in enumerate(likelihood.jump_scores(fit.log_ratio, sizes, block)):
            total += np.bincount(cell, weights * scores, total.size).reshape(total.shape)
            moves[:, block[knots] == k] = total[:, fit.stratum[knots[block[knots] == k]]]
        moves /= running_sums(sizes, edges)[knots]
        parts.append(np.hstack([gather(sign, group, groups, fit.influence), moves]))
    roots = np.split(
        _principal_root(np.hstack(parts)), np.cumsum([part.shape[1] for part in parts])[:-1], axis=1
    )
    return {"knots": [knots for _, knots in places], "roots": roots}


def robust_draws(summary: dict[str, list[np.ndarray]], n: int) -> list[np.ndarray]:
    """For each cause, `n` rows: the shifts of its slopes, and then of the log baseline at its knots."""
    normals = standard_draws(len(summary["roots"][0]), n, 0)
    return [normals @ root for root in summary["roots"]]


def _blocks(stratum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each jump's block within its stratum, and the jumps that end one, which include the first and last.

    Blocks are short at both ends, where a single jump weighs most.
    """
    counts = np.bincount(stratum)
    most = int(np.clip(_ALL_KNOTS // np.count_nonzero(counts), 4, _MOST_KNOTS))
    rank, size = np.arange(len(stratum)) - (np.cumsum(counts) - counts)[stratum], counts[stratum]
    logit = np.log((rank + 0.5) / (size - rank - 0.5)) / np.log(np.maximum(2 * size - 1, 2))
    block = np.where(size <= most, rank, np.ceil((logit + 1) / 2 * (most - 1) - 1e-9)).astype(int)
    return block, np.flatnonzero(np.r_[(np.diff(block) != 0) | (np.diff(stratum) != 0), True])


def _principal_root(influences: np.ndarray) -> np.ndarray:
    """A matrix with the same sums of products, whose rows are no longer subjects, the largest first."""
    units = np.maximum(np.linalg.norm(influences, axis=0), 1e-300)
    _, sizes, directions = np.linalg.svd(influences / units, full_matrices=False)
    directions *= np.where(directions @ np.arange(1.0, len(units) + 1) < 0, -1, 1)[:, None]  # on any CPU
    return (sizes[:, None] * directions)[: max(np.count_nonzero(sizes > 1e-4), 1)] * units
