"""How hard each weight is shrunk: the priors that its module declares, and what the data add to them."""

from __future__ import annotations

import dataclasses

import numpy as np

from survflow.flow.training._budget import Budget
from survflow.flow.training._step import Regularisation
from survflow.flow.training._survey import Learned
from survflow.nn import AFFINE_CONTROLS, Conditioner, Member, Network, Perceptron, declared, filled, flatten

_NEARLY_FLAT = 0.01
_GATES = 0.3  # the share of the penalty that falls on the field's gates
# Loadings magnify the score. Through them, many effects that are each mostly prior could fit the noise.
_LOADINGS_PER_UNSURE = 50.0
# For a monotone column: about what one event tells of a weight, and its prior's degrees of freedom plus 1.
_BEND_INFORMATION, _STRENGTH_INFORMATION, _TAIL_POWER = 0.3, 0.09, 4.0
_EVENTS_BEFORE_TAILS = 3000
_TENT_INFORMATION = 0.18  # likewise, for a number's bend
# The variance of a latent shift under each base, for a log hazard ratio of variance 1.
_LATENT_VARIANCE = {"gumbel": 1.0, "logistic": 2.0, "normal": 0.7}
_NETWORK_SPEED = 0.15  # its share of the rate, with layers of 128 and batches of 256
_SCALE_SPEED, _VECTOR_SPEED = 3.0, 2.0
# While the penalty is high the head is near 0, and the likelihood hardly pulls on the weights beneath it. A
# prior that outweighs that pull shuts them out for good, so only many events can afford a strong one.
_EVENTS_FOR_HALF_PRIOR = 20_000
_FIRST_LAYER = (2.0, 60.0)  # the precision of its weights, and what many events add to it
_RAMPS = 20.0  # the least for the weights of ramps, which are many and can recall rows
_SPREAD_SCALES = 1.0  # lets the ramps of a useless column fade
_VECTOR_VARIANCE = 0.05
_EVENTS_FOR_VECTOR = (50.0, 1800.0)  # likewise; over a level's events, this is the precision of its vector
_LEAST_SPEED = 0.4
# Correlated columns move a control all at once. At the full rate, their noise bends a rare event's hazard.
_SKIP_SPEED = 0.1


@dataclasses.dataclass(frozen=True)
class Shrinkage:
    learned: Learned
    features: int  # the linear inputs but for the bends, which follow them
    cases: float  # the total weight that a member trains on
    events: np.ndarray  # of each cause
    scarcity: np.ndarray  # for each cause, how much harder its departures from the linear model are shrunk
    budget: Budget

    def regularisation(self, flows: tuple[Member, ...], members: int) -> Regularisation:
        """For members that are each like `flows`: one flow, or a game's two."""
        rows = [
            [np.tile(flatten(part), len(flows)) for part in self._of_member(flows[0], index)]
            for index in range(members)
        ]
        fixed, penalised, *others = (np.stack(arrays) for arrays in zip(*rows, strict=True))
        return Regularisation(fixed / self.cases, penalised / self.cases, *others)

    @property
    def _plenty(self) -> float:
        """From 0 with no events, toward 1."""
        return self.budget.events / (self.budget.events + _EVENTS_FOR_HALF_PRIOR)

    def _of_member(self, flow: Member, member: int) -> Regularisation:
        """As a copy of the flow for each field, which the methods below write into."""
        priors = declared(flow, "fixed"), declared(flow, "penalised")
        copies = Regularisation(
            *priors,
            filled(flow, max(self.budget.growth**-0.5, _LEAST_SPEED)),
            filled(flow, 0.0),
        )
        parts = Regularisation(*(copy.conditioner for copy in copies))
        time_map, own = flow.time_map, flow.conditioner
        gates = time_map.basis_size * sum(len(stage.bases) for stage in time_map.stages)
        latent = _LATENT_VARIANCE[time_map.base]
        self._controls(parts, gates)
        if isinstance(own.network, Network):
            self._network(parts)
        if own.effects is not None:
            self._effects(parts)
        if own.levels is not None:
            self._levels(parts, latent)
        if self.learned.variance is not None and self.learned.relevance is not None:
            _columns(parts, own, latent * self.learned.variance[member], self.learned.relevance[member])
        self._bends(parts)
        return copies

    def _controls(self, parts: Regularisation, gates: int) -> None:
        fixed, penalised = parts.fixed, parts.penalised
        is_gate = np.zeros(fixed.bias.shape, bool)
        is_gate[AFFINE_CONTROLS : AFFINE_CONTROLS + gates] = True
        fixed.bias[~is_gate] = _NEARLY_FLAT
        fixed.bias[1] = 1.0  # the shift of log time nearly duplicates the latent shift
        fixed.score[:] *= max(self.features, 4)  # so that the score has one prior variance at any width
        fixed.loadings[:] = (fixed.loadings + _LOADINGS_PER_UNSURE * self.learned.unsure) * self.scarcity**2
        parts.speed.skip[:] *= _SKIP_SPEED
        for weights in (penalised.head, penalised.skip):
            weights *= (np.where(is_gate, _GATES, 1.0) * self.scarcity**2).ravel()

    def _bends(self, parts: Regularisation) -> None:
        """They act through the score alone, as the one curve that a scarce cause can afford.

        Under a heavy-tailed prior, those that are only noise vanish, and a real one keeps its size.
        """
        bends = slice(self.features, None)
        parts.tails.score[bends] = _TENT_INFORMATION * self.events
        parts.fixed.score[bends] += _TAIL_POWER * parts.tails.score[bends]
        parts.speed.skip[bends] = 0.0
        if isinstance(network := parts.speed.network, Network):
            network.weights[0][self.features : network.plain] = 0.0

    def _network(self, parts: Regularisation) -> None:
        fixed, _, speed, _ = parts
        share = min(_NETWORK_SPEED * np.sqrt(self.budget.batch_size / 256) * 128 / len(fixed.head), 1.0)
        vectors = [] if speed.levels is None else [speed.levels.vectors]
        for weights in (speed.head, *speed.network.weights, *speed.network.biases, *vectors):
            weights[:] = share
        speed.network.scales[:] = _SCALE_SPEED * share
        fixed.network.weights[0][:] = _FIRST_LAYER[0] + _FIRST_LAYER[1] * self._plenty
        ramps = fixed.network.weights[0][fixed.network.plain :][: sum(fixed.network.ramps)]
        ramps[:] = np.maximum(ramps, _RAMPS)
        fixed.network.scales[fixed.network.plain :] = _SPREAD_SCALES

    def _effects(self, parts: Regularisation) -> None:
        """A column that the user singled out keeps its whole slope.

        The penalty holds back its bends, and what other columns do to its strength. With many events the
        penalty ends too low for that, so they also get heavy-tailed priors about one standard error wide.
        Those that are only noise then vanish, and a real threshold keeps its size.
        """
        fixed, penalised, tails = parts.fixed.effects, parts.penalised.effects, parts.tails.effects
        terms, term = len(fixed.slopes), np.array(fixed.term_of_ramp)
        pieces = np.maximum(np.bincount(term)[term, None] - 2, 1)  # two ramps lie beyond the data
        events = np.maximum(self.events - _EVENTS_BEFORE_TAILS, 0)
        tails.bends[:] = _BEND_INFORMATION * events / pieces**2
        tails.strength[:] = _STRENGTH_INFORMATION * np.tile(events, terms)
        fixed.bends[:] += _TAIL_POWER * tails.bends
        fixed.strength[:] += _TAIL_POWER * tails.strength
        penalised.bends[:] *= self.scarcity
        penalised.strength[:] *= np.tile(self.scarcity, terms)

    def _levels(self, parts: Regularisation, latent: float) -> None:
        """A rare level's effect is held back by its prior, and its vector by how little is known of it."""
        learned, fixed, speed = self.learned, parts.fixed.levels, parts.speed.levels
        assert learned.level_variance is not None
        variance = latent * np.repeat(learned.level_variance, fixed.sizes, 0)
        fixed.effects[:] = 1 / variance
        speed.effects[:] *= np.minimum(2 * np.sqrt(variance), 1)
        rows = [
            np.pad(own, (0, count))[:count]
            for own, count in zip(learned.level_rows, fixed.common, strict=True)
        ]
        events = np.maximum(np.concatenate(rows) * learned.events_a_row, 0.02)[:, None]
        signal = events * _VECTOR_VARIANCE
        fixed.vectors[:] += (_EVENTS_FOR_VECTOR[0] + _EVENTS_FOR_VECTOR[1] * self._plenty**2) / events
        speed.vectors[:] *= signal / (1 + signal) * _VECTOR_SPEED


def _columns(parts: Regularisation, own: Conditioner, variance: np.ndarray, relevance: np.ndarray) -> None:
    """A wide table's learned priors: for each input's linear effect, and its part in anything else."""
    fixed, penalised, speed, _ = parts
    count, relevance = len(relevance), relevance[:, None]
    fixed.score[:count] = 1 / variance
    speed.score[:count] *= np.minimum(np.sqrt(variance) / 0.1, 1)
    penalised.skip[:count] /= relevance
    speed.skip[:count] *= np.sqrt(relevance)
    if not isinstance(own.network, Network | Perceptron):
        return
    if own.network.weights:
        read = relevance[: getattr(own.network, "plain", count)]
        fixed.network.weights[0][: len(read)] /= read
        speed.network.weights[0][: len(read)] *= np.sqrt(read)
    else:  # with no hidden layer, the head reads the inputs themselves
        penalised.head[:count] /= relevance
