"""The censored generalized Pareto likelihood, for shapes of 0 or more.

With r = shape / scale and L(z) = log(1 + r z) / r, the best scale is sum(w L) / D, where D is the uncensored
weight, and minus the log-likelihood is D log(scale) + D + r sum(w L over the uncensored). So L is tabulated
once on a grid of r, and both sides of every cut are fitted from running sums, with no pass over their rows.

Above a high threshold u, every heavy tail has r near 1 / u, whatever its shape. A Cauchy prior on log r,
centred on the fit to all rows, uses this: it steadies the shapes of small nodes, and gives way in large ones
and where scales plainly differ.
"""

import dataclasses
import math

import numpy as np

from survflow.trees._compile import helper
from survflow.trees._engine import Criterion

Array = np.ndarray

_STEP = 0.3  # of the grid, in log r
_MOST_POINTS = 400
_FLAT = 1e-6  # a shape below this is the exponential limit
_TABLE = 2  # y holds the excess, the event, and then L
_LEAST_EVENTS, _STRENGTH, _CENTRE, _OFFSET, _RATIOS = range(5)  # in the setting; the grid comes last
_LIGHT = 0.25  # the prior is on log(r + _LIGHT / scale), which stays finite for an exponential tail
_PRIOR_WIDTH = 0.5
_GOLDEN = (math.sqrt(5) - 1) / 2


def pareto_criterion(excess: Array, event: Array, least_events: int) -> Criterion:
    """Maximum likelihood. A node's value is its (scale, shape)."""
    low, high = np.log(_FLAT / 10) - np.log(excess.max()), np.log(100) - np.log(excess.min())
    ratios = np.exp(np.linspace(low, high, min(int((high - low) / _STEP), _MOST_POINTS)))
    y = np.column_stack([excess, event, np.log1p(excess[:, None] * ratios) / ratios])

    def row_loss(rows: Array, values: Array) -> Array:
        return -log_likelihood(excess[rows], event[rows], *values.T)

    return Criterion(_summarise, _scan, y, np.r_[least_events, 0.0, 1.0, 0.0, ratios], 2, row_loss)


def with_prior(criterion: Criterion, weights: Array, strength: float) -> Criterion:
    """The same criterion under the prior, raised to this power. Weights count as if their mean were 1."""
    scale, shape = criterion.overall_value(weights)
    setting = criterion.setting.copy()
    setting[[_STRENGTH, _CENTRE, _OFFSET]] = (
        strength * weights.mean(),
        (shape + _LIGHT) / scale,
        _LIGHT / scale,
    )
    return dataclasses.replace(criterion, setting=setting)


def log_likelihood(excess: Array, event: Array, scale: Array, shape: Array) -> Array:
    shape = np.maximum(shape, 1e-100)
    hazard = np.log1p(shape * excess / scale) / shape
    return -hazard - event * (np.log(scale) + shape * hazard)


def _summarise(
    y: Array, weights: Array, rows: Array, setting: Array, work: Array, value: Array, scores: Array
) -> float:
    """The best point of the grid, refined on the rows themselves by golden section."""
    ratios, sums, event_sums, priors = setting[_RATIOS:], work[0], work[1], work[3]
    last = len(ratios) - 1
    _clear(sums, event_sums, len(ratios))
    events = 0.0
    for row in rows:
        events += _add(y[row], weights[row], sums, event_sums)
    if events == 0:  # a resample can miss every uncensored excess: count one, at the exponential limit
        value[0], value[1] = sums[0] / weights[rows[0]], 0.0
        return 0.0
    best, least = 0, np.inf
    for point in range(last + 1):
        priors[point] = _prior(setting, ratios[point])
        loss = _profile(ratios[point], sums[point], event_sums[point], events) + priors[point]
        if loss < least:
            best, least = point, loss
    work[2, 0] = best

    low, high = math.log(ratios[best - 1 if best else 0]), math.log(ratios[best + 1 if best < last else last])
    inner = low + _GOLDEN * (high - low)
    loss, scale = _exact(y, weights, rows, setting, math.exp(inner), events)
    for _ in range(26):
        mirror = low + high - inner
        mirror_loss, mirror_scale = _exact(y, weights, rows, setting, math.exp(mirror), events)
        if mirror_loss < loss:
            inner, mirror, loss, scale = mirror, inner, mirror_loss, mirror_scale
        low, high = (mirror, high) if mirror < inner else (low, mirror)
    ratio = math.exp(inner)
    value[0], value[1] = scale, ratio * scale if ratio * scale > _FLAT else 0.0
    for position in range(len(rows)):
        row = rows[position]
        scores[position] = math.log1p(ratio * y[row, 0]) / (ratio * scale) - y[row, 1]
    work[2, 1] = loss
    return loss


def _scan(
    y: Array, weights: Array, rows: Array, setting: Array, work: Array, order: Array, gains: Array
) -> None:
    size, ratios, sums, event_sums, whole = len(rows), setting[_RATIOS:], work[0], work[1], work[2, 1]
    for side in range(2):
        _clear(sums, event_sums, len(ratios))
        events, count, point = 0.0, 0.0, int(work[2, 0])
        for step in range(size - 1):
            row = rows[order[size - 1 - step if side else step]]
            events += _add(y[row], weights[row], sums, event_sums)
            count += y[row, 1]
            cut = size - 2 - step if side else step
            if count < setting[_LEAST_EVENTS]:
                gains[cut] = -np.inf
            elif gains[cut] > -np.inf:
                point, loss = _climb(ratios, sums, event_sums, work[3], events, point)
                gains[cut] += whole / 2 - loss


@helper
def _clear(sums: Array, event_sums: Array, points: int) -> None:
    for point in range(points):
        sums[point] = event_sums[point] = 0.0


@helper
def _add(response: Array, weight: float, sums: Array, event_sums: Array) -> float:
    event_weight = weight * response[1]
    for point in range(len(response) - _TABLE):
        sums[point] += weight * response[_TABLE + point]
        event_sums[point] += event_weight * response[_TABLE + point]
    return event_weight


@helper
def _profile(ratio: float, total: float, event_total: float, events: float) -> float:
    return events * (math.log(total / events) + 1) + ratio * event_total


@helper
def _prior(setting: Array, ratio: float) -> float:
    distance = math.log((ratio + setting[_OFFSET]) / setting[_CENTRE])
    return setting[_STRENGTH] * math.log1p((distance / _PRIOR_WIDTH) ** 2)


@helper
def _exact(
    y: Array, weights: Array, rows: Array, setting: Array, ratio: float, events: float
) -> tuple[float, float]:
    """The loss and the scale at any ratio."""
    total = event_total = 0.0
    for row in rows:
        term = weights[row] * math.log1p(ratio * y[row, 0]) / ratio
        total += term
        event_total += term * y[row, 1]
    return _profile(ratio, total, event_total, events) + _prior(setting, ratio), total / events


@helper
def _climb(
    ratios: Array, sums: Array, event_sums: Array, priors: Array, events: float, point: int
) -> tuple[int, float]:
    """Walk from the last cut's best point to this one's, and interpolate the loss through five points."""

    def at(point: int) -> float:
        return _profile(ratios[point], sums[point], event_sums[point], events) + priors[point]

    # Below the exponential limit the loss is flat to rounding, so a search there would have no direction.
    last = len(ratios) - 3
    point = 2 if point < 2 else (last if point > last else point)
    while point < last and ratios[point] * sums[point] < _FLAT * events:
        point += 1
    before, here, after = at(point - 1), at(point), at(point + 1)
    while after < here and point < last:
        point += 1
        before, here, after = here, after, at(point + 1)
    while before < here and point > 2 and ratios[point] * sums[point] > _FLAT * events:
        point -= 1
        before, here, after = at(point - 1), before, here
    slope, bend = (after - before) / 2, after - 2 * here + before
    if bend <= 0 or before < here or after < here:
        return point, here
    far_before, far_after, shift = at(point - 2), at(point + 2), -slope / bend
    third, fourth = (far_after - far_before) / 2 - 2 * slope, far_after + far_before - 2 * here - 4 * bend
    return point, here + shift * (slope / 2 + (shift * shift - 1) * (third / 6 + shift * fourth / 24))
