"""Fitting each cause's warp, where many events show detail in the hazard that the trained flow missed."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import gammaln

from survflow.core import Distribution, Observations, distribution_log_likelihood
from survflow.flow.prediction._ensemble import Ensemble
from survflow.flow.training._folds import sample_rows
from survflow.nn import Warp

_MOST_ROWS = 1 << 16
_EVENTS_PER_BIN, _FEWEST_BINS, _MOST_BINS = 200, 8, 64
_LEAST_EVIDENCE = 5.0  # the log Bayes factor against the flow as it is
_PRIOR_EVENTS = np.geomspace(2, 2000, 31)
_STEEPEST = 4.0


class WarpRows(NamedTuple):
    """Training rows whose events are exact or recorded in whole periods, without masses or a cutoff."""

    encoded: np.ndarray
    observed: Observations
    weights: np.ndarray

    @classmethod
    def draw(cls, encoded: np.ndarray, observed: Observations, weights: np.ndarray, seed: int) -> WarpRows:
        rows, boost = sample_rows(observed.cause >= 0, _MOST_ROWS, seed)
        sample = jax.tree.map(lambda values: values[rows], cls(encoded, observed, weights))
        return sample._replace(weights=sample.weights * boost)


def add_detail(ensemble: Ensemble, sample: WarpRows) -> Ensemble:
    encoded, observed, weights = sample
    time = (
        observed.lower
        if observed.upper is None
        else np.where(np.isfinite(observed.upper), observed.upper, observed.lower)
    )
    causes = range(ensemble.causes)
    edges = [_edges(time[observed.cause == cause], weights[observed.cause == cause]) for cause in causes]
    if all(own is None for own in edges):
        return ensemble
    coarse = ensemble.coarse(observed)
    smooth = coarse.distribution(encoded, (*causes,))
    # As for one row, NumPy reads the table: that takes less time than compiling a kernel for each question.
    smooth.source.batch_rows = 1
    smooth.source.table, tables = smooth.source.flow.tabulate(smooth.source.rows), smooth.cause_specific()

    def likelihood(warps: list[Warp | None]) -> float:
        flow = dataclasses.replace(coarse, warps=tuple(warps) if any(warps) else ()).tabulated()
        warped = dataclasses.replace(smooth, source=dataclasses.replace(smooth.source, flow=flow))
        return weights @ distribution_log_likelihood(warped, observed)

    kept: list[Warp | None] = [None for _ in causes]
    best = likelihood(kept)
    for cause, own, spell in zip(causes, edges, _spells(tables, observed, time), strict=True):
        warp = (
            None if own is None else _warp(tables[cause], own, spell, weights, time, observed.cause == cause)
        )
        tried = [*kept[:cause], warp, *kept[cause + 1 :]]
        # Matching the counts can do harm where the flow's hazard is far from flat within a bin.
        if warp is not None and (found := likelihood(tried)) > best + _LEAST_EVIDENCE:
            kept, best = tried, found
    return dataclasses.replace(ensemble, warps=tuple(kept)) if any(kept) else ensemble


def _edges(times: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Halfway between equal counts and equal widths, and on event times, so that no period is cut."""
    bins = min(int(weights.sum() / _EVENTS_PER_BIN + 1e-6), _MOST_BINS)
    if bins < _FEWEST_BINS:
        return None
    distinct, position = np.unique(times, return_inverse=True)
    share = np.cumsum(np.bincount(position, weights)) / weights.sum()
    along = (share + np.minimum(distinct / distinct[np.searchsorted(share, 0.999)], 1)) / 2
    return np.unique(np.r_[0.0, distinct[np.searchsorted(along, np.arange(1, bins + 1) / bins - 1e-9)]])


def _spells(
    parts: Sequence[Distribution], observed: Observations, time: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each cause's cumulative hazard at entry, and at exit as expected within the row's last period."""
    times = np.column_stack(
        [np.zeros(len(time)) if observed.entry is None else observed.entry, observed.lower, time]
    )
    entered, opened, closed = np.array(
        [part.cumulative_hazard(times, warn=False) for part in parts]
    ).transpose(2, 0, 1)
    rise = np.clip((closed - opened).sum(axis=0), 1e-4, 100.0)
    left = opened + (1 / rise - 1 / np.expm1(rise)) * (closed - opened)
    return list(zip(entered[:, :, None], left[:, :, None], strict=True))


def _warp(
    part: Distribution,
    edges: np.ndarray,
    spell: tuple[np.ndarray, np.ndarray],
    weights: np.ndarray,
    time: np.ndarray,
    event: np.ndarray,
) -> Warp | None:
    """Bin by bin, run the flow's clock for as long as the rows at risk need to expect the events seen."""
    grid = np.r_[np.union1d(edges, (edges[1:] + edges[:-1]) / 2), edges[-1] * np.linspace(1.02, 1.5, 8)]
    cumulative, places = part.cumulative_hazard(grid, warn=False), np.searchsorted(grid, edges)
    at_edges = cumulative[:, places]
    exposure = np.diff(np.clip(at_edges, *spell), axis=1)
    at_risk = weights[:, None] * exposure / np.maximum(np.diff(at_edges, axis=1), 1e-300)
    observed = np.bincount(np.searchsorted(edges[1:], time[event]), weights[event], len(edges))[:-1]
    wanted = _shrunk(observed, weights @ exposure)
    if wanted is None:
        return None
    flow_times = [0.0]
    for expected, events, left, right in zip(at_risk.T @ cumulative, wanted, edges, edges[1:], strict=False):
        start, width = flow_times[-1], right - left
        end = np.interp(np.interp(start, grid, expected) + events, expected, grid)
        # A clock that has fallen behind may always catch up.
        flow_times.append(np.clip(end, start + width / _STEEPEST, max(start + width * _STEEPEST, right)))
    return Warp(edges, np.array(flow_times))


def _shrunk(observed: np.ndarray, expected: np.ndarray) -> np.ndarray | None:
    """Posterior mean counts, with a gamma prior on their ratio to `expected` whose spread the data choose."""
    prior = _PRIOR_EVENTS[:, None]
    evidence = np.sum(
        gammaln(observed + prior)
        - gammaln(prior)
        + prior * np.log(prior)
        - (observed + prior) * np.log(expected + prior)
        + expected,
        axis=1,
    )
    best = _PRIOR_EVENTS[evidence.argmax()]
    return expected * (observed + best) / (expected + best) if evidence.max() > _LEAST_EVIDENCE else None
