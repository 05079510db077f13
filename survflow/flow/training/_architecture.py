"""Building a flow's starting weights."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from survflow.flow._constraints import Ramps
from survflow.flow._own_parts import jittered
from survflow.nn import (
    AFFINE_CONTROLS,
    Conditioner,
    Effects,
    GatedField,
    LargeNetwork,
    Levels,
    Member,
    Perceptron,
    TimeMap,
    call_network,
)
from survflow.runtime import bucket, float_type

_SMALL_VECTOR, _LARGE_VECTOR = 4, 16  # numbers for each common level
_LEAST_ROWS_FOR_VECTOR, _MOST_VECTORS = 5, 4096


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
    level_rows: tuple[np.ndarray, ...] = ()  # for each coded column, the rows with each code
    ramps: Ramps | None = None

    @property
    def vector_counts(self) -> list[int]:
        """For each coded column, how many codes have a vector. The unknown level's counts too."""
        enough = (1 + int(np.sum(rows >= _LEAST_ROWS_FOR_VECTOR)) for rows in self.level_rows)
        return [min(count, _MOST_VECTORS) for count in enough]

    def build(
        self,
        shift: np.ndarray,
        generator: np.random.Generator,
        first: bool = True,
        relevance: np.ndarray | None = None,
    ) -> Member:
        """A flow that starts as the same law for every row, with each cause's latent `shift`.

        Only the `first` member of an ensemble gets a user's network exactly as it was given. The built-in
        one starts by listening to each input according to its `relevance`.
        """
        gates = self.stages * self.basis_size
        bias = np.zeros((AFFINE_CONTROLS + gates + self.cure + self.masses, self.causes))
        bias[len(bias) - self.masses :] = -2.0
        shared_gates = np.zeros((2 + self.basis_size, self.causes)) if self.shared_stage else None
        (bias if shared_gates is None else shared_gates)[0] = shift
        network, inputs, hidden = self._network(generator, first, relevance)
        conditioner = Conditioner(
            bias=bias,
            score=np.zeros((self.padded, self.causes)),
            loadings=np.zeros(bias.shape),
            skip=np.zeros((self.padded, bias.size)),
            head=np.zeros((hidden, bias.size)),
            network=network,
            inputs=inputs,
            levels=self._levels(),
            effects=self._effects(),
        )
        windows = [self.stages] if self.smooth_windows else [1] * self.stages
        stages = tuple(GatedField.random(self.basis, self.basis_size, count, generator) for count in windows)
        shared = GatedField.random(self.basis, self.basis_size, 1, generator) if self.shared_stage else None
        time_map = TimeMap(
            stages,
            shared,
            shared_gates,
            self.base,
            self.basis_size,
            self.cure,
            self.masses,
            self.ramps is not None,
        )
        return Member(conditioner, time_map)

    def enlarged(
        self,
        trained: Member,
        ramps: tuple[int, ...],
        waves: int,
        hidden: tuple[int, ...],
        dropout: float,
        generator: np.random.Generator,
        relevance: np.ndarray | None = None,
    ) -> Member:
        """A `trained` flow's linear score and field, with a new large network in place of its small one."""
        own, from_levels = trained.conditioner, _LARGE_VECTOR * len(self.level_rows)
        network = LargeNetwork.random(self.features, ramps, waves, from_levels, hidden, dropout, generator)
        if relevance is not None:
            network.weights[0][: self.features] *= np.sqrt(relevance[: self.features, None].round(6))
        levels = own.levels and dataclasses.replace(
            own.levels, vectors=np.zeros((len(own.levels.vectors), _LARGE_VECTOR))
        )
        head = np.zeros((hidden[-1], own.bias.size))
        own = dataclasses.replace(own, skip=0 * own.skip, loadings=0 * own.loadings)
        return Member(dataclasses.replace(own, network=network, head=head, levels=levels), trained.time_map)

    def _effects(self) -> Effects | None:
        if self.ramps is None:
            return None
        own = self.ramps
        # With a cure, a shift of the odds would not keep its sign under the rule beyond the follow-up.
        return Effects.start(own.term_of_ramp, own.signs, own.linear, self.padded, fades=not self.cure)

    def _levels(self) -> Levels | None:
        """Sizes are rounded up, so that similar tables share one compiled program."""
        if not self.level_rows:
            return None
        sizes = tuple(bucket(len(rows)) for rows in self.level_rows)
        common = tuple(bucket(count) for count in self.vector_counts)
        return Levels(
            np.zeros((sum(sizes), self.causes)), np.zeros((sum(common), _SMALL_VECTOR)), sizes, common
        )

    def _network(
        self, generator: np.random.Generator, first: bool, relevance: np.ndarray | None
    ) -> tuple[Any, int, int]:
        if self.network is not None:
            row = jax.ShapeDtypeStruct((1, self.encoded), float_type())
            output = eqx.filter_eval_shape(call_network, self.network, row)
            return self.network if first else jittered(self.network, generator), self.encoded, output.size
        sizes = (self.padded + _SMALL_VECTOR * len(self.level_rows), *self.hidden)
        network = Perceptron.random(sizes, generator, self.features)
        for weights in network.weights[:1]:
            if relevance is not None:
                own = relevance[: self.features, None].round(6)
                weights[: self.features] *= np.sqrt(own * self.features / max(own.sum(), 4.0))
            weights[self.padded :] = generator.normal(0, 0.5, weights[self.padded :].shape)
        return network, self.padded, sizes[-1]
