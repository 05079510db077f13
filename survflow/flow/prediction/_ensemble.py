"""A fitted ensemble of flows, as a `Distribution` and as a JAX module."""

from __future__ import annotations

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from survflow.core import Observations
from survflow.flow._inputs import Inputs, TracedInputs
from survflow.flow._time_scale import TimeScale
from survflow.nn import (
    FlowDistribution,
    Law,
    Member,
    Solver,
    TabulatedFlow,
    Timeline,
    Warp,
    as_rows,
    choose_knots,
    choose_steps,
    flatten,
    make_law,
    split_members,
)
from survflow.runtime import bucket, on_accelerator, on_device
from survflow.storage import saveable

_PROBES = 256
_COARSE_KNOTS, _COARSE_STEPS = 48, 6


@saveable("flow.FittedEnsemble")
@dataclasses.dataclass(frozen=True)
class Ensemble:
    members: Member  # each weight has a leading axis of members
    inputs: Inputs
    time_scale: TimeScale
    follow_up: float
    knots: np.ndarray  # in standardised log time
    steps: int
    warps: tuple[Warp | None, ...] = ()  # one for each cause, if any has one

    @property
    def causes(self) -> int:
        return self.members.conditioner.bias.shape[-1]

    @property
    def parameters(self) -> np.ndarray:
        """All weights, as (members, parameters)."""
        weights = eqx.filter(self.members, eqx.is_inexact_array)
        return np.stack([flatten(own) for own in split_members(weights)])

    def of_member(self, member: int) -> Ensemble:
        """One member alone. It is repeated, so that the ensemble's compiled programs serve it too."""
        copies = [member] * len(self.members.conditioner.bias)
        members = jax.tree.map(lambda leaf: leaf[copies] if eqx.is_array(leaf) else leaf, self.members)
        return dataclasses.replace(self, members=members)

    def distribution(self, encoded: np.ndarray, labels: tuple[str | int, ...]) -> FlowDistribution:
        return FlowDistribution.of(self.tabulated(), self.padded(encoded), self.follow_up, labels)

    def padded(self, encoded: np.ndarray) -> np.ndarray:
        """With columns of zeros added, so that tables of a similar width share one compiled program."""
        width = encoded.shape[1]
        return np.pad(encoded, ((0, 0), (0, bucket(width, 32) - width))) if width <= 256 else encoded

    def module(self, labels: tuple[str | int, ...]) -> FittedFlow:
        solver = Solver(self.steps, adjoint="scan")
        members, inputs, timeline = on_device((self.members, self.inputs.traced(), self.timeline()))
        return FittedFlow(
            members, inputs, timeline, solver, len(self.inputs.gain) + self.inputs.coded, labels
        )

    def timeline(self) -> Timeline:
        """The time axis. A warped cause's curve ends with the follow-up, and its hazard is constant after."""
        unit, spread, masses = self.time_scale
        last = unit * np.exp(spread * self.knots[-1])
        ends = [last if w is None else min(last, w.forward(self.follow_up)[0]) for w in self.warps or (None,)]
        return Timeline(np.float64(unit), np.float64(spread), masses, self.warps, np.array(ends))

    def tabulated(self) -> TabulatedFlow:
        to_controls = (_controls, self.inputs.traced(), self.members)
        # Traced steps let all models share one program, but on a card each would wait for the host.
        solver = Solver(self.steps if on_accelerator() else np.int32(self.steps), adjoint="scan")
        return TabulatedFlow(
            to_controls, self.members.time_map, solver, self.timeline(), self.knots, self.causes
        )

    def refined(self, encoded: np.ndarray, generator: np.random.Generator, period: float | None) -> Ensemble:
        """A copy with the fewest solver steps and knots that are accurate even for unusual rows.

        Within the first `period` the shape is not identified and may be wild, so it is followed loosely.
        """
        since = float(self.time_scale.standardise(np.array(period or 0.0)))
        sample = encoded[generator.integers(len(encoded), size=4096)]
        dense = np.arange(sample.shape[1]) < len(self.inputs.gain)  # the others are codes
        unusual = sample[np.argsort(-np.abs(sample[:, dense]).sum(axis=1), kind="stable")[:_PROBES:4]]
        farther = np.where(dense, 2 * sample[-_PROBES // 4 :], sample[-_PROBES // 4 :])
        probes = self.padded(np.vstack([unusual, sample[: _PROBES // 2], farther]))
        stepped = dataclasses.replace(self, steps=choose_steps(self.tabulated(), probes))
        return dataclasses.replace(stepped, knots=choose_knots(stepped.tabulated(), probes, since))

    def coarse(self, observed: Observations) -> Ensemble:
        """A cheaper copy, accurate enough for sums over these rows: its knots lie on their times."""
        knots = self.knots
        if len(knots) > _COARSE_KNOTS:
            ends = observed.lower if observed.upper is None else np.r_[observed.lower, observed.upper]
            y = self.time_scale.standardise(ends)
            y = np.sort(y[(y > knots[0] + 1e-6) & (y < knots[-1] - 1e-6)])
            own = np.unique(y[:: 2 * len(y) // _COARSE_KNOTS + 1])
            kept = np.linspace(0, len(knots) - 1, _COARSE_KNOTS - len(own)).round().astype(int)
            knots = np.sort(np.r_[own, knots[kept]])
        return dataclasses.replace(self, knots=knots, steps=min(self.steps, _COARSE_STEPS))


def _controls(inputs: TracedInputs, members: Member, encoded: Array) -> Array:
    return members.common_controls(inputs(encoded))


class FittedFlow(eqx.Module):
    """A fitted `FlowSurvival` as a module, from encoded rows to their `Law`.

    Only the arrays of `members` are weights. The others describe the table, and get no gradient.
    """

    members: Member
    _inputs: TracedInputs
    _timeline: Timeline
    _solver: Solver = eqx.field(static=True)
    features: int = eqx.field(static=True)
    causes: tuple[str | int, ...] = eqx.field(static=True)

    def __call__(self, x: Float[ArrayLike, "*batch features"]) -> Law:
        rows, shape = as_rows(x, self.features)
        if not self.features:  # the inputs are gathered from columns, so there must be one
            rows = jax.numpy.zeros((rows.shape[0], 1), rows.dtype)
        controls = _controls(jax.lax.stop_gradient(self._inputs), self.members, rows)
        return make_law(self.members.time_map, controls, shape, self._timeline, self._solver, self.causes)
