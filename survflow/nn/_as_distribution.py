"""From a `Law` to a `Distribution`."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from survflow._errors import InputError
from survflow.core import Distribution
from survflow.data import check_number
from survflow.nn._distribution import FlowDistribution
from survflow.nn._law import Law, parts_on_host
from survflow.nn._refining import choose_knots
from survflow.nn._tabulating import BLOCK_ROWS, TabulatedFlow

_LOG_TIME_REACH = 45.0  # without a last time of its own, a table spans this much of log time each way
_NODE_STEP = 0.02  # fine, since a time_scale may be far from the times


def as_distribution(law: Law, *, follow_up: float | None = None) -> Distribution:
    """The same laws as a `Distribution`, which metrics, plots and `risk.simulate` take.

    Call it outside `jit`. Its survival is within 1e-4 of the law's.

    Args:
        law: A batch of laws from one flow. A batch with several axes is flattened.
        follow_up: The last time that the training data reached. Answers beyond it come with a warning. By
            default nothing is counted as beyond it, unless the law is from a fitted `FlowSurvival`.

    Returns:
        A `Distribution` with one row for each law.
    """
    if not isinstance(law, Law):
        raise InputError(f"as_distribution takes a Law, as from flow(x), not a {type(law).__name__}.")
    controls, time_map, timeline, solver = parts_on_host(law)
    reach = _LOG_TIME_REACH / timeline.spread
    if timeline.ends is None:
        own_follow_up, timeline = (
            math.inf,
            dataclasses.replace(timeline, ends=timeline.unstandardised(np.array([reach]))),
        )
    else:
        own_follow_up = float(timeline.unwarped(timeline.ends).min())
    span = np.array([-min(reach, 45.0), np.log(timeline.ends.max() / timeline.unit) / timeline.spread])
    flow = TabulatedFlow((_rows_last,), time_map, solver, timeline, span, controls.shape[2], _NODE_STEP)
    flow = dataclasses.replace(flow, knots=choose_knots(flow, _probes(controls)))
    last_seen = own_follow_up if follow_up is None else check_number(follow_up, "follow_up")
    return FlowDistribution.of(flow, controls, last_seen, law.causes)


def _rows_last(controls: jax.Array) -> jax.Array:
    return jnp.moveaxis(controls, 0, -1)


def _probes(controls: np.ndarray) -> np.ndarray:
    """A block of rows, among them the highest and the lowest in each control."""
    flat = controls.reshape(len(controls), -1)
    spread = np.linspace(0, len(flat) - 1, min(len(flat), BLOCK_ROWS // 2)).astype(int)
    return controls[np.unique(np.r_[spread, flat.argmin(axis=0), flat.argmax(axis=0)])]
