"""A step of the projection with made-up arguments, for `survflow doctor`. Its flow is checked elsewhere."""

import numpy as np

from survflow.multistate._device import CARD_PARTICLES
from survflow.multistate._past import Past
from survflow.multistate._step import Particles, Readout, advance
from survflow.multistate._transitions import chances
from survflow.runtime import Call, Kernel

_LIVE, _STATES, _DRAWS = 4, 6, 4


def moves(generator: np.random.Generator, card: bool) -> Call:
    shape = CARD_PARTICLES // (_DRAWS * _LIVE) if card else 64, _DRAWS, _LIVE
    past = Past(*(generator.random((*shape, field.shape[1])) for field in Past.new(np.zeros(1), _LIVE)))
    mass, total = generator.uniform(0.1, 0.2, (2, 1, *shape[:2], _STATES))
    rises = generator.uniform(0.01, 0.02, (1, *shape, _STATES))
    # Each is far from the line between two pasts, so that rounding cannot change which is kept.
    uniforms = generator.choice([0.5, 1.0], shape)
    readout = Readout(*(generator.random(field.shape) for field in Readout.empty(_STATES, _STATES)))
    return _step, (Particles(mass, total, past), rises, uniforms, np.eye(_STATES)[:_LIVE], readout)


def _step(
    particles: Particles, rises: np.ndarray, uniforms: np.ndarray, slots: np.ndarray, readout: Readout
) -> tuple[np.ndarray, np.ndarray]:
    particles = advance(particles, chances(rises), slots[0, :1], uniforms, slots, readout, 0.5, 1.0)
    assert particles.past is not None
    return particles.answers(readout), particles.past.features(slots[:, :_LIVE], 1.0)


DOCTOR_CASES = {"state_moves": Kernel(moves)}
