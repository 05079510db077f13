"""A flow's parts, and their starting weights."""

from __future__ import annotations

import dataclasses
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
from scipy.special import logit

from survflow.data import Encoder
from survflow.flow._inputs import Inputs
from survflow.flow._own_parts import jittered
from survflow.flow._time_scale import TimeScale
from survflow.flow.training._budget import Budget
from survflow.flow.training._survey import Learned
from survflow.nn import (
    AFFINE_CONTROLS,
    Conditioner,
    Effects,
    GatedField,
    Levels,
    Member,
    Network,
    Perceptron,
    TimeMap,
    call_network,
    filled,
)
from survflow.runtime import bucket, float_type
from survflow.storage import saveable


@saveable("flow.Design")
@dataclasses.dataclass(frozen=True)
class Design:
    """All that gives a member's vector of weights its meaning."""

    encoder: Encoder
    inputs: Inputs
    time_scale: TimeScale
    flows: tuple[Member, ...]  # the flow, and in a game the censoring's; only their structure counts

    def without_weights(self) -> Design:
        """For a checkpoint, which cannot hold the code of a user's network."""
        own = not isinstance(self.flows[0].conditioner.network, Network | Perceptron)
        design = self.with_network(None) if own else self
        return dataclasses.replace(design, flows=filled(design.flows, 0.0))

    def with_network(self, network: eqx.Module | None) -> Design:
        flows = (
            Member(dataclasses.replace(flow.conditioner, network=network), flow.time_map)
            for flow in self.flows
        )
        return dataclasses.replace(self, flows=tuple(flows))


@dataclasses.dataclass(frozen=True)
class Architecture:
    budget: Budget
    inputs: Inputs
    learned: Learned
    masses: int
    plateau: np.ndarray | None  # with a cure, each cause's share without the event at the end of follow-up

    def build(self, shift: np.ndarray, member: int, generator: np.random.Generator) -> Member:
        """A flow that starts as the same law for every row, with each cause's latent `shift`."""
        settings, causes, width = self.budget.settings, len(shift), self.inputs.padded_width
        time_map = build_time_map(settings, causes, self.masses, self.inputs.ramps is not None, generator)
        gates = settings.stages * settings.basis_size
        bias = np.zeros((AFFINE_CONTROLS + gates + time_map.cure + self.masses, causes))
        bias[len(bias) - self.masses :] = -2.0
        if self.plateau is not None:  # the likelihood is nearly flat in the cure, so its start matters
            bias[AFFINE_CONTROLS + gates], shift = logit(self.plateau.clip(0.02, 0.98)), 0 * shift
        (bias if time_map.shared_gates is None else np.asarray(time_map.shared_gates))[0] = shift
        network, inputs, hidden = self._network(member, generator)
        conditioner = Conditioner(
            bias=bias,
            score=np.zeros((width, causes)),
            loadings=np.zeros(bias.shape),
            skip=np.zeros((width, bias.size)),
            head=np.zeros((hidden, bias.size)),
            network=network,
            inputs=inputs,
            levels=self._levels(causes),
            effects=self._effects(),
        )
        return Member(conditioner, time_map)

    @property
    def _vector_size(self) -> int:
        return max(max(self.budget.layers, default=0) // 8, 4)

    def _effects(self) -> Effects | None:
        if (own := self.inputs.ramps) is None:
            return None
        # With a cure, a shift of the odds would not keep its sign under the rule beyond the follow-up.
        fades = not self.budget.settings.cure
        return Effects.start(own.term_of_ramp, own.signs, own.linear, self.inputs.padded_width, fades)

    def _levels(self, causes: int) -> Levels | None:
        """Sizes are rounded up, so that similar tables share one compiled program."""
        if not self.learned.level_rows:
            return None
        sizes = tuple(bucket(len(rows)) for rows in self.learned.level_rows)
        common = tuple(bucket(count) for count in self.learned.vector_counts)
        return Levels(
            np.zeros((sum(sizes), causes)), np.zeros((sum(common), self._vector_size)), sizes, common
        )

    def _network(self, member: int, generator: np.random.Generator) -> tuple[eqx.Module, int, int]:
        """With the number of inputs that it reads, and of its outputs."""
        inputs, layers, own = self.inputs, self.budget.layers, self.budget.settings.network
        if own is not None:  # only the first member gets it exactly as it was given
            row = jax.ShapeDtypeStruct((1, len(inputs.gain)), float_type())
            outputs = eqx.filter_eval_shape(call_network, own, row).size
            return jittered(own, generator) if member else own, len(inputs.gain), outputs
        width, from_levels = inputs.padded_width, self._vector_size * inputs.coded
        if not layers:
            return Perceptron((), ()), width, width + from_levels
        known = self.learned.relevance
        relevance = np.ones(inputs.features) if known is None else known[member, : inputs.features].round(6)
        ramps = (self.budget.bins,) * (len(inputs.rankings) - inputs.waves)
        network = Network.random(width, relevance, ramps, inputs.waves, from_levels, layers, generator)
        return network, width, layers[-1]


def build_time_map(
    settings: SimpleNamespace, causes: int, masses: int, shifts: bool, generator: np.random.Generator
) -> TimeMap:
    kind, size = settings.basis, settings.basis_size
    windows = [settings.stages] if settings.windows == "smooth" else [1] * settings.stages
    stages = tuple(GatedField.random(kind, size, count, generator) for count in windows)
    shared = None if settings.shared_stage is None else GatedField.random(kind, size, 1, generator)
    gates = None if shared is None else np.zeros((2 + size, causes))
    return TimeMap(stages, shared, gates, settings.base, size, bool(settings.cure), masses, shifts)
