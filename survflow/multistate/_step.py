"""One step of the projection, for NumPy on the host and for JAX on a device.

A subject is one particle in each state that can be left: a probability, and a past. A step passes probability
between them by the moves' chances. What arrives in a state is then merged with what stayed: the probabilities
add, and one of their pasts is kept, drawn in proportion to them. That is unbiased, follows the rarest state
as closely as the commonest, and draws nothing if the past does not matter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from survflow.multistate._past import Past

_TAYLOR_TERMS = 7
_FASTEST = 1e3  # a rise of hazard that empties its state at once


class Readout(NamedTuple):
    """Answers as weighted sums: each field gives the weights of one kind of term, with an answer a column."""

    occupied: np.ndarray  # (states, answers), of the probabilities at the time asked for
    spent: np.ndarray  # (states, answers), of the mean times in each state up to then
    moved: np.ndarray  # (states, states, answers), of the mean numbers of moves
    started: np.ndarray  # (states, answers), of the state today
    stops: np.ndarray  # (states,), 1 for those on entering which a subject is no longer followed

    @classmethod
    def empty(cls, states: int, answers: int) -> Readout:
        shapes = (states, answers), (states, answers), (states, states, answers), (states, answers), (states,)
        return cls(*map(np.zeros, shapes))


class Particles(NamedTuple):
    mass: np.ndarray  # (fits, subjects, draws, states)
    total: np.ndarray  # (fits, subjects, draws, answers), the part of the answers that accumulates
    past: Past | None  # (subjects, draws, live, ...)

    def answers(self, readout: Readout) -> np.ndarray:
        return self.total + _weigh(self.mass, readout.occupied)


def advance(
    particles: Particles,
    chances: np.ndarray,
    width: np.ndarray,
    uniforms: np.ndarray | None,
    slots: np.ndarray,
    readout: Readout,
    late: float,
    typical: float,
) -> Particles:
    """A step in which a particle moves at most once.

    Args:
        chances: (fits, subjects, draws, live, states).
        width: The step's length, (subjects or 1,).
        uniforms: (subjects, draws, live), unless there are no pasts.
        slots: The indicator of each live state, (live, states).
        late: How far into the step moves come: 1 for whole periods, and else a half. The half step that is
            left is then counted with the next one, so that the error is of second order.
    """
    xp = chances.__array_namespace__()
    held = _weigh(particles.mass, slots.T)
    flows = held[..., None] * chances
    leaving, arriving = xp.sum(flows, axis=-1), flows * (1 - readout.stops)
    mass = xp.maximum(particles.mass - _weigh(leaving, slots), 0.0) + xp.sum(arriving, axis=-2)
    past = particles.past
    if past is not None and uniforms is not None:
        # For each live state, what stayed and then what came from each: (..., live, 1 + live).
        stayed = xp.maximum(held - leaving, 0.0)[..., None]
        sources = xp.concat([stayed, xp.swapaxes(_weigh(arriving, slots.T), -1, -2)], axis=-1)
        sums = xp.cumsum(sources[0], axis=-1)
        choice = xp.sum(sums[..., :-1] < uniforms[..., None] * sums[..., -1:], axis=-1, keepdims=True)
        past = _merged(past, choice, width[:, None, None, None], late, typical)
        if len(mass) > 1:  # the other fits follow the first one's pasts, weighted by their likelihood ratio
            own = xp.take_along_axis(sources, choice[None], axis=-1)[..., 0]
            ratio = own / xp.where(own[0] > 0, own[0], 1.0)
            mass = mass * (1 - xp.sum(slots, axis=0)) + _weigh(ratio * sums[..., -1], slots)
    spent = (late * particles.mass + (1 - late) * mass) * width[:, None, None]
    return Particles(mass, particles.total + _gain(spent, flows, slots, readout), past)


def advance_smoothly(
    particles: Particles, rises: np.ndarray, width: np.ndarray, slots: np.ndarray, readout: Readout
) -> Particles:
    """A step of a Markov chain with any number of moves, by the exponential of its rises. NumPy only."""
    rises = np.minimum(rises, _FASTEST)
    generator = slots.T @ (rises * (1 - readout.stops) - rises.sum(axis=-1, keepdims=True) * slots)
    exposure = (particles.mass[..., None, :] @ _mean_exponential(generator))[..., 0, :]
    mass = np.maximum(particles.mass + (exposure[..., None, :] @ generator)[..., 0, :], 0.0)
    flows = (exposure @ slots.T)[..., None] * rises
    gain = _gain(exposure * width[:, None, None], flows, slots, readout)
    return Particles(mass, particles.total + gain, None)


def _merged(past: Past, choice: np.ndarray, width: np.ndarray, late: float, typical: float) -> Past:
    """Each state's own past where `choice` is 0, and else that of live state `choice - 1`, moved on."""
    xp = choice.__array_namespace__()
    so_far = past.stayed + past.lag
    moved = past.after(xp.eye(past.spent.shape[-1]), so_far + late * width, typical)
    moved = moved._replace(lag=moved.lag + (1 - late) * width)
    stayed = past._replace(stayed=so_far + width, lag=xp.zeros_like(past.lag))
    origin = xp.maximum(choice - 1, 0)
    pairs = zip(stayed, moved, strict=True)
    return Past(*(xp.where(choice == 0, own, xp.take_along_axis(new, origin, axis=-2)) for own, new in pairs))


def _gain(spent: np.ndarray, flows: np.ndarray, slots: np.ndarray, readout: Readout) -> np.ndarray:
    moved = _weigh(slots, readout.moved.reshape(len(readout.moved), -1)).reshape(-1, readout.moved.shape[-1])
    return _weigh(spent, readout.spent) + _weigh(flows.reshape(*flows.shape[:-2], -1), moved)


def _weigh(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A matrix product that a card may not round to TF32."""
    if isinstance(values, np.ndarray) and isinstance(weights, np.ndarray):
        return (values.reshape(-1, len(weights)) @ weights).reshape(*values.shape[:-1], weights.shape[1])
    return (values[..., None] * weights).sum(axis=-2)


def _mean_exponential(generator: np.ndarray) -> np.ndarray:
    """The integral of exp(s * generator) over s from 0 to 1, by scaling and squaring."""
    halvings = int(np.ceil(np.log2(max(np.abs(generator).max() * 16, 1.0))))
    small, identity = generator / 2**halvings, np.eye(generator.shape[-1])
    mean = identity
    for term in range(_TAYLOR_TERMS, 1, -1):
        mean = identity + small @ mean / term
    for _ in range(halvings):
        mean, small = mean + mean @ small @ mean / 2, 2 * small
    return mean
