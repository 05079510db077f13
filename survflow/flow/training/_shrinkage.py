"""How hard each weight of a flow is shrunk, and how fast it may move."""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from survflow.flow.training._architecture import Architecture
from survflow.flow.training._step import Restraint
from survflow.flow.training._survey import Learned
from survflow.nn import AFFINE_CONTROLS, LargeNetwork, Member, flatten

# Precisions of the Gaussian priors. They were chosen on simulations and on subsamples of training splits.
_SCORE_PER_FEATURE = 1.5  # so that the linear score has the same prior variance at any width
_SHAPE = 4.0  # the baseline's gates, and the places of the basis
_LOADINGS = 10.0
# Loadings magnify the score. Through them, many effects that are each mostly prior could fit the noise.
_LOADINGS_PER_UNSURE = 50.0
_NETWORK = 2.0
_NEURAL_BASIS = 0.1
_NEARLY_FLAT = 0.01
# These two multiply the penalty.
_SKIP = 2.0
_GATES = 0.3

# For a monotone column: about what one event tells of a weight, and its prior's degrees of freedom plus 1.
_BEND_INFORMATION, _STRENGTH_INFORMATION, _TAIL_POWER = 0.3, 0.09, 4.0
_EVENTS_BEFORE_TAILS = 3000

# The variance of a latent shift under each base, for a log hazard ratio of variance 1.
_LATENT_VARIANCE = {"gumbel": 1.0, "logistic": 2.0, "normal": 0.7}
_VECTOR_VARIANCE = 0.05  # not learned: levels may interact with other columns, yet have no effect alone
# Shares of the learning rate while the large network trains.
_LARGE_SPEED, _OTHER_SPEED = 0.26, 0.4
_SCALE_SPEED, _VECTOR_SPEED = 3.0, 2.0  # and these two, of the network's share
_SPREAD_SCALES = 400.0  # pulls the ramps and waves of a column without an effect to nothing
_EVENTS_FOR_VECTOR = 1000.0  # over a level's events, this is the precision of its vector in the large network
_READING_A_VECTOR = 0.3  # times a column's count of vectors, the precision of the weights that read them


@dataclasses.dataclass(frozen=True)
class Shrinkage:
    architecture: Architecture
    learned: Learned
    cases: float  # the total weight that a member trains on
    events: np.ndarray  # of each cause
    scarcity: np.ndarray  # for each cause, a factor on the priors of all its departures from the linear model
    penalty_is_given: bool = False
    large_speed: float = 1.0  # relative to a batch of 256 and layers of 128

    def restraint(self, members: list[tuple[Member, ...]]) -> Restraint:
        """For each member's flows: one, or a game's two."""
        rows = []
        for index, flows in enumerate(members):
            parts = {
                name: _filled(flows[0], value)
                for name, value in Restraint(0.0, 0.0, 1.0, 0.0, 0.0)._asdict().items()
            }
            self._fill(Restraint(**parts), index)
            rows.append([np.tile(flatten(part), len(flows)) for part in parts.values()])
        fixed, scaled, *others = (np.stack(arrays) for arrays in zip(*rows, strict=True))
        return Restraint(fixed / self.cases, scaled / self.cases, *others)

    def _fill(self, flows: Restraint, member: int) -> None:
        """Write into copies of a flow, one for each field of `Restraint`."""
        own, (fixed, scaled, speed, _, tails) = self.architecture, (flow.conditioner for flow in flows)
        _set(flows.fixed.time_map, _SHAPE if own.basis == "steps" else _NEURAL_BASIS)
        _set(flows.fixed.time_map.shared_gates, 1.0)
        is_gate = np.zeros(fixed.bias.shape, bool)
        is_gate[AFFINE_CONTROLS : AFFINE_CONTROLS + own.stages * own.basis_size] = True
        fixed.bias[:] = np.where(is_gate, _SHAPE, _NEARLY_FLAT)
        fixed.bias[1] = 1.0  # the shift of log time nearly duplicates the latent shift
        fixed.score[:] = _SCORE_PER_FEATURE * max(own.features, 4)
        fixed.score[own.features :] *= self.scarcity  # the bends
        fixed.loadings[:] = (_LOADINGS + _LOADINGS_PER_UNSURE * self.learned.unsure) * self.scarcity**2
        scaled.head[:] = (np.where(is_gate, _GATES, 1.0) * self.scarcity).ravel()
        scaled.skip[:] = _SKIP * (np.where(is_gate, _GATES, 1.0) * self.scarcity).ravel()
        large = isinstance(fixed.network, LargeNetwork)
        if large:
            self._fill_large(flows)
        elif own.network is None:  # a user's network may be pretrained, so it is not pulled toward zero
            _set(fixed.network, _NETWORK)
        if fixed.effects is not None:
            self._fill_effects(fixed.effects, scaled.effects, tails.effects)
        if fixed.levels is not None:
            self._fill_levels(fixed.levels, speed.levels, large)
        if self.learned.variance is not None and self.learned.relevance is not None:
            variance = _LATENT_VARIANCE[own.base] * self.learned.variance[member]
            relevance = self.learned.relevance[member, :, None]
            fixed.score[: len(variance)] = 1 / variance
            speed.score[: len(variance)] *= np.minimum(np.sqrt(variance) / 0.1, 1)
            scaled.skip[: len(relevance)] /= relevance
            speed.skip[: len(relevance)] *= np.sqrt(relevance)
            if own.network is None and fixed.network.weights:
                read = relevance[: own.features] if large else relevance
                fixed.network.weights[0][: len(read)] /= read
                speed.network.weights[0][: len(read)] *= np.sqrt(read)
            elif own.network is None:  # with no hidden layer, the head reads the inputs themselves
                scaled.head[: len(relevance)] /= relevance

    def _fill_large(self, flows: Restraint) -> None:
        fixed, scaled, speed, decays, _ = (flow.conditioner for flow in flows)
        fixed.head[:] = _NETWORK
        if not self.penalty_is_given:  # only a scarce cause keeps it
            scaled.head[:] *= np.tile(1 - 1 / self.scarcity, len(fixed.bias))
        _set(flows.speed, _OTHER_SPEED)
        for part, value in ((speed, _LARGE_SPEED * self.large_speed), (decays, 1.0)):
            _set((part.network, part.head, part.levels and part.levels.vectors), value)
        speed.network.scales[:] *= _SCALE_SPEED
        spread = slice(fixed.network.plain, None)
        fixed.network.scales[spread], decays.network.scales[spread] = _SPREAD_SCALES, 0.0
        if fixed.levels is not None:
            # Through many vectors the network could recall single rows, so it pays for each one it reads.
            vectors = np.repeat(self.architecture.vector_counts, fixed.levels.vectors.shape[1])
            fixed.network.weights[0][-len(vectors) :] = _READING_A_VECTOR * vectors[:, None]
        # The network does the work of these, under dropout. The other loadings stay free: they alone let a
        # level without a vector change the curve's shape.
        _set((speed.skip, speed.loadings[0]), 0.0)

    def _fill_effects(self, fixed: Any, scaled: Any, tails: Any) -> None:
        """A column that the user singled out keeps its whole slope.

        The penalty holds back its bends, and what other columns do to its strength. With many events the
        penalty ends too low for that, so they also get heavy-tailed priors about one standard error wide.
        Those that are only noise then vanish, and a real threshold keeps its size.
        """
        terms, term = len(fixed.slopes), np.array(fixed.term_of_ramp)
        pieces = np.maximum(np.bincount(term)[term, None] - 2, 1)  # two ramps lie beyond the data
        events = np.maximum(self.events - _EVENTS_BEFORE_TAILS, 0)
        tails.bends[:] = _BEND_INFORMATION * events / pieces**2
        tails.strength[:] = _STRENGTH_INFORMATION * np.tile(events, terms)
        fixed.slopes[:], fixed.fading[:] = 0.25, 0.25
        fixed.bends[:], fixed.strength[:] = (
            2.0 + _TAIL_POWER * tails.bends,
            2.0 + _TAIL_POWER * tails.strength,
        )
        scaled.bends[:], scaled.strength[:] = 0.05 * self.scarcity, 0.3 * np.tile(self.scarcity, terms)

    def _fill_levels(self, fixed: Any, speed: Any, large: bool) -> None:
        """A rare level's effect is held back by its prior, and its vector by how little is known of it."""
        learned = self.learned
        assert learned.level_variance is not None
        variance = _LATENT_VARIANCE[self.architecture.base] * np.repeat(
            learned.level_variance, fixed.sizes, 0
        )
        fixed.effects[:] = 1 / variance
        speed.effects[:] *= np.minimum(2 * np.sqrt(variance), 1)
        rows = [
            np.pad(own, (0, count))[:count]
            for own, count in zip(learned.level_rows, fixed.common, strict=True)
        ]
        events = np.maximum(np.concatenate(rows) * learned.events_a_row, 0.02)[:, None]
        signal = events * _VECTOR_VARIANCE
        fixed.vectors[:] = _NETWORK + (_EVENTS_FOR_VECTOR / events if large else _NETWORK / signal)
        speed.vectors[:] *= signal / (1 + signal) * (_VECTOR_SPEED if large else 1.0)


def _filled(tree: Any, value: float) -> Any:
    return jax.tree.map(lambda leaf: np.full(leaf.shape, value) if eqx.is_inexact_array(leaf) else leaf, tree)


def _set(tree: Any, value: float) -> None:
    for leaf in jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array)):
        leaf[...] = value
