"""Building a flow, and its prior: which parameters are shrunk, and how hard."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from survflow.flow._own_parts import jittered
from survflow.nn import AFFINE_CONTROLS, Conditioner, GatedField, Member, Perceptron, TimeMap, call_network
from survflow.runtime import float_type

# Precisions of the Gaussian priors. They were chosen on simulations and on subsamples of training splits.
_SCORE_PER_FEATURE = 1.5  # so that the linear score has the same prior variance at any width
_SHAPE = 4.0  # the baseline's gates, and the places of the basis
_LOADINGS = 10.0
_NETWORK = 2.0
_NEURAL_BASIS = 0.1
_NEARLY_FLAT = 0.01
# These two multiply the penalty.
_SKIP = 2.0
_GATES = 0.3


@dataclasses.dataclass(frozen=True)
class Architecture:
    base: str
    basis: str
    basis_size: int
    stages: int
    smooth_windows: bool
    shared_stage: bool
    cure: bool
    masses: int
    causes: int
    hidden: tuple[int, ...]
    network: Any  # the user's module, or None
    encoded: int  # features that come straight from the encoder; only these go to the user's module
    features: int  # with normal scores, but without bends, which are small
    padded: int

    def build(self, shift: np.ndarray, generator: np.random.Generator, first: bool = True) -> Member:
        """A flow that starts as the same law for every row, with each cause's latent `shift`.

        Only the `first` member of an ensemble gets a user's network exactly as it was given.
        """
        gates = self.stages * self.basis_size
        bias = np.zeros((AFFINE_CONTROLS + gates + self.cure + self.masses, self.causes))
        bias[len(bias) - self.masses :] = -2.0
        shared_gates = np.zeros((2 + self.basis_size, self.causes)) if self.shared_stage else None
        (bias if shared_gates is None else shared_gates)[0] = shift
        network, inputs, hidden = self._network(generator, first)
        conditioner = Conditioner(
            bias=bias,
            score=np.zeros((self.padded, self.causes)),
            loadings=np.zeros(bias.shape),
            skip=np.zeros((self.padded, bias.size)),
            head=np.zeros((hidden, bias.size)),
            network=network,
            inputs=inputs,
        )
        windows = [self.stages] if self.smooth_windows else [1] * self.stages
        stages = tuple(GatedField.random(self.basis, self.basis_size, count, generator) for count in windows)
        shared = GatedField.random(self.basis, self.basis_size, 1, generator) if self.shared_stage else None
        time_map = TimeMap(stages, shared, shared_gates, self.base, self.basis_size, self.cure, self.masses)
        return Member(conditioner, time_map)

    def precisions(self, flow: Member) -> tuple[Member, Member]:
        """Gaussian prior precisions, shaped like `flow`: a fixed part, and a part that the penalty scales."""
        conditioner = flow.conditioner
        is_gate = np.zeros(conditioner.bias.shape, bool)
        is_gate[AFFINE_CONTROLS : AFFINE_CONTROLS + self.stages * self.basis_size] = True
        bias = np.where(is_gate, _SHAPE, _NEARLY_FLAT)
        bias[1] = 1.0  # the shift of log time nearly duplicates the latent shift
        fixed = dataclasses.replace(
            conditioner,
            bias=bias,
            score=_filled(conditioner.score, _SCORE_PER_FEATURE * max(self.features, 4)),
            loadings=_filled(conditioner.loadings, _LOADINGS),
            # A user's network may be pretrained, so it is not pulled toward zero.
            network=_filled(conditioner.network, _NETWORK if self.network is None else 0.0),
        )
        by_control = np.where(is_gate, _GATES, 1.0).ravel()
        scaled = dataclasses.replace(
            _filled(conditioner, 0.0),
            skip=_filled(conditioner.skip, _SKIP) * by_control,
            head=_filled(conditioner.head, 1.0) * by_control,
        )
        fields = _filled(flow.time_map, _SHAPE if self.basis == "steps" else _NEURAL_BASIS)
        return (
            Member(fixed, dataclasses.replace(fields, shared_gates=_filled(fields.shared_gates, 1.0))),
            dataclasses.replace(_filled(flow, 0.0), conditioner=scaled),
        )

    def _network(self, generator: np.random.Generator, first: bool) -> tuple[Any, int, int]:
        if self.network is None:
            sizes = (self.padded, *self.hidden)
            return Perceptron.random(sizes, generator, self.features), self.padded, sizes[-1]
        row = jax.ShapeDtypeStruct((1, self.encoded), float_type())
        output = eqx.filter_eval_shape(call_network, self.network, row)
        return self.network if first else jittered(self.network, generator), self.encoded, output.size


def _filled(tree: Any, value: float) -> Any:
    return jax.tree.map(lambda leaf: np.full(leaf.shape, value) if eqx.is_inexact_array(leaf) else leaf, tree)
