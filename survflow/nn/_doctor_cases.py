"""The kernels of prediction with made-up arguments, for five members and two causes as a GPU runs them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from survflow.nn import _questions, _sampling
from survflow.nn._field import GatedField
from survflow.nn._solve import Solver
from survflow.nn._table import KNOTS_PER_CALL, Knots, solve_knots
from survflow.nn._tabulating import CARD_ROWS
from survflow.nn._time_map import AFFINE_CONTROLS, TimeMap
from survflow.nn._timeline import Timeline, Warp
from survflow.runtime import Call, Kernel, in_float64

_MEMBERS, _CAUSES, _BASIS = 5, 2, 8
_KNOTS = np.linspace(-6, 2, 2 * KNOTS_PER_CALL)
_WARP = Warp(np.arange(5.0), np.array([0, 0.8, 2.1, 3.2, 4]))
_TIMELINE = Timeline(np.ones(()), np.ones(()), np.zeros(0), (_WARP, None), np.full(2, np.exp(2)))


def curves(generator: np.random.Generator, card: bool) -> Call:
    rows, field = CARD_ROWS if card else 64, GatedField.random("steps", _BASIS, 1, generator)
    stages = jax.tree.map(lambda leaf: generator.normal(0, 0.1, (_MEMBERS, *leaf.shape)), (field,))
    time_map = TimeMap(stages, None, None, "logistic", _BASIS, False, 0)
    controls = generator.normal(0, 0.3, (AFFINE_CONTROLS + _BASIS, _CAUSES, _MEMBERS, rows))
    y, solver = (
        generator.uniform(-3, 2, (KNOTS_PER_CALL, rows)),
        Solver(6 if card else np.int32(6), adjoint="scan"),
    )
    return solve_knots, (time_map, solver, controls, y, None if card else np.int32(KNOTS_PER_CALL))


def question(
    kernel: Callable[..., Any], fixed: tuple[Any, ...], generator: np.random.Generator, card: bool
) -> Call:
    rows = CARD_ROWS if card else 64
    shape, level = generator.uniform(0.7, 2, (2, rows, _CAUSES, 1))
    solved = Knots(shape * _KNOTS - level, shape + 0 * _KNOTS, np.zeros((rows, 0, _CAUSES)), None)
    block = _questions.Block(solved, generator.random(rows), np.ones((rows, _CAUSES)))
    return kernel, (_KNOTS, _TIMELINE, *fixed, block, generator.uniform(0, 3, (rows, 4)))


def sampling(generator: np.random.Generator, card: bool) -> Call:
    ones = np.ones((_sampling.CARD_ROWS if card else 64, 1))
    levels = np.linspace(_sampling.LOWEST, _sampling.HIGHEST, _sampling.LEVELS)
    uniforms = generator.random((len(ones), 4096), np.float32)
    return _sampling.look_up, (uniforms, levels / (1 + generator.random(ones.shape)), ones)


def _question(kernel: Callable[..., Any], *fixed: Any) -> Kernel:
    return in_float64(functools.partial(question, kernel, fixed))


DOCTOR_CASES = {
    "flow_curves": Kernel(curves),
    "flow_survival": _question(_questions.cumulative_hazard),
    "flow_incidence": _question(_questions.integrate, 0, _TIMELINE.nodes(-6, 2, 0.06), 64),
    "flow_quantiles": _question(_questions.cause_time_at, 0),
    "flow_first_event": _question(_questions.time_at),
    "flow_sampling": Kernel(sampling),
}
