"""The uncertainty of Cox's baseline hazard."""

import numpy as np

from survflow.hazards._spans import gather
from survflow.hazards._strata import running_sums

LARGEST_LOG_JUMP = 345.0
_MOST_BLOCKS, _MOST_CELLS = 512, 1 << 20


def summarise_jumps(
    sizes: np.ndarray, events: np.ndarray, means: np.ndarray, edges: np.ndarray
) -> dict[str, np.ndarray]:
    """What `draw_curve` needs to know about the baseline's jumps.

    Neighbouring jumps share one mean of the features, which keeps the saved model small.

    Args:
        sizes: The jumps of the baseline, stratum by stratum.
        events: Each jump's effective number of events: one over the variance of its logarithm, if the
            coefficients were known.
        means: Minus the gradient of that logarithm in the coefficients, (jumps, features).
        edges: Where each stratum's jumps begin, and the last one's end.
    """
    counts = np.diff(edges)
    stratum = np.repeat(np.arange(len(counts)), counts)
    most = int(np.clip(_MOST_CELLS // (len(counts) * max(means.shape[1], 1)), 1, _MOST_BLOCKS))
    rank = np.arange(len(sizes)) - edges[stratum]
    block = np.unique(stratum * most + rank * most // counts[stratum], return_inverse=True)[1]
    weights = np.maximum(sizes, 1e-300)
    block_means = gather(weights / np.bincount(block, weights)[block], block, block[-1] + 1, means)
    center = np.median(block_means, axis=0)
    return {"events": events, "lengths": np.bincount(block), "center": center, "means": block_means - center}


def draw_curve(
    curve: np.ndarray,
    edges: np.ndarray,
    summary: dict[str, np.ndarray],
    shift: np.ndarray,
    seed: tuple[int, int] | None,
) -> np.ndarray:
    """A plausible baseline for a row at `summary["center"]`, when the coefficients are off by `shift`.

    A jump made of d events is gamma with shape d, as under a flat prior on its logarithm, and it moves
    against the coefficients so as to keep explaining those events. To first order this is the variance of
    Tsiatis (1981), which R's `survfit` reports. Without a `seed`, the jumps only follow the coefficients.
    """
    sizes, starts = np.diff(curve, prepend=0.0), edges[:-1][np.diff(edges) > 0]
    sizes[starts] = curve[starts]
    if seed is not None:
        sizes *= np.random.default_rng(seed).standard_gamma(summary["events"]) / summary["events"]
    pull = np.exp(np.clip(-summary["means"] @ shift, -30.0, 30.0))
    return running_sums(sizes * np.repeat(pull, summary["lengths"]), edges)


def moved_curve(curve: np.ndarray, edges: np.ndarray, knots: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The baseline with its logarithm moved by `moves` at the jumps `knots`, and kept from falling."""
    moved = curve * np.exp(np.clip(np.interp(np.arange(len(curve)), knots, moves), -30.0, 30.0))
    return running_sums(moved, edges, largest=True)
