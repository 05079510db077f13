"""The flow's predictions under draws from its posterior. All draws share the rows' solved tables."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from survflow.flow.prediction._ensemble import Ensemble
from survflow.flow.uncertainty._basis import time_waves
from survflow.flow.uncertainty._laplace import PARTS, PULLS, Posterior
from survflow.nn import FlowDistribution, Knots, Source, split_members

_MEMBER_SPREAD = 0.8  # less than 1, since the features describe part of the members' disagreement too
_BINNED_SPREAD = 1.2  # on a larger table members hold out less, and so differ less
_MEMBER_STREAM = 1 << 20  # of random numbers; the low ones belong to the columns


@dataclasses.dataclass(eq=False)
class _Rows:
    """What every draw needs of some rows, worked out when the first is asked something."""

    ensemble: Ensemble
    posterior: Posterior
    encoded: np.ndarray

    @functools.cached_property
    def table(self) -> Knots:
        return self.ensemble.tabulated().tabulate(self.ensemble.padded(self.encoded))

    @functools.cached_property
    def disagreement(self) -> np.ndarray:
        """Each member's log hazard less the members' mean, as (members, rows, causes, knots).

        Members differ where the network is unsure, also in ways that the features cannot describe.
        """
        conditioner, padded = self.ensemble.members.conditioner, self.ensemble.padded(self.encoded)
        count = len(conditioner.bias)
        spread = (
            _BINNED_SPREAD
            if max(getattr(conditioner.network, "ramps", ()), default=0) > 8
            else _MEMBER_SPREAD
        )
        tables = (self.ensemble.of_member(member).tabulated().tabulate(padded) for member in range(count))
        logs = np.stack([own.values + np.log(np.maximum(own.slopes, 1e-6)) for own in tables])
        return (logs - logs.mean(axis=0)) * spread / np.sqrt(max(count - 1, 1))

    @functools.cached_property
    def features(self) -> dict[str, np.ndarray]:
        return self.posterior.basis.features(self.ensemble, self.encoded)

    @functools.cached_property
    def inputs(self) -> np.ndarray:
        return self.ensemble.inputs(self.encoded.astype(float))


@dataclasses.dataclass(eq=False, kw_only=True)
class _Draw(Source):
    shared: _Rows
    index: int

    @property
    def keeps_table(self) -> bool:
        return True

    def table_of(self, chosen: np.ndarray, needed: bool) -> Knots:
        table = jax.tree.map(lambda array: array[chosen].astype(float), self.shared.table)
        ratio = np.exp(self._log_ratio(chosen).clip(-50, 50))
        before = np.exp(np.maximum.accumulate(table.values.clip(-600, 600), axis=2))
        mean_ratio = np.concatenate([ratio[..., :1], (ratio[..., 1:] + ratio[..., :-1]) / 2], axis=2)
        after = np.cumsum(np.diff(before, prepend=0.0) * mean_ratio, axis=2)
        line = self.flow.timeline
        at_masses = np.searchsorted(self.flow.knots[:-1], np.log(line.masses / line.unit) / line.spread)
        room = None if table.limit is None else np.maximum(table.limit - before[..., -1], 0.0)
        return Knots(
            np.log(after),
            table.slopes * ratio * before / after,
            table.jumps * ratio[..., at_masses].swapaxes(1, 2),
            None if room is None else after[..., -1] + room * ratio[..., -1],
            None if table.shifts is None else self._shifts(chosen),
        )

    @functools.cached_property
    def _errors(self) -> list[tuple[str, int, np.ndarray]]:
        """Each part's group, wave and coefficients, (features, causes). Draws come in mirrored pairs."""
        posterior, features = self.shared.posterior, self.shared.features
        errors = np.einsum("cpd,cd->pc", posterior.roots, self._normals(0, posterior.roots[:, 0].shape))
        errors += PULLS[self.index // 2 % 2] * posterior.pulls.T
        parts = [part for part in PARTS if part.group in features]
        pieces = np.split(errors, np.cumsum([features[part.group].shape[1] for part in parts])[:-1])
        return [(part.group, part.wave, own) for part, own in zip(parts, pieces, strict=True)]

    def _normals(self, stream: int, shape: tuple[int, ...]) -> np.ndarray:
        generator = np.random.default_rng([self.shared.posterior.seed, stream, self.index // 2])
        return generator.normal(size=shape) * (-1) ** self.index

    def _log_ratio(self, chosen: np.ndarray) -> np.ndarray:
        """Of this draw's hazard to the fitted one, as (rows, causes, knots)."""
        posterior, features = self.shared.posterior, self.shared.features
        waves = np.stack([time_waves(own) for own in posterior.progress])
        heights = np.zeros((len(waves), len(chosen), waves.shape[1]))
        for group, wave, coefficients in self._errors:
            if group not in ("slopes", "bends"):
                heights[:, :, wave] += (features[group][chosen] @ coefficients).T
        for column, errors in enumerate(posterior.level_errors, -len(posterior.level_errors)):
            drawn = errors * self._normals(-column, errors.shape)
            heights[:, :, 0] += drawn[:, self.shared.encoded[chosen, column].astype(int)]
        disagreement = self.shared.disagreement[:, chosen]
        shares = self._normals(_MEMBER_STREAM, (len(disagreement),))
        return (heights @ waves).swapaxes(0, 1) + np.tensordot(shares, disagreement, 1)

    def _shifts(self, chosen: np.ndarray) -> np.ndarray:
        """The errors move the weights of `Effects` itself, so that every draw keeps the signs."""
        conditioner, inputs = self.shared.ensemble.members.conditioner, self.shared.inputs[chosen]
        effects: Any = conditioner.effects
        errors = {group: own for group, _, own in self._errors}
        ramps, others = inputs[:, -len(effects.term_of_ramp) :], inputs[:, : conditioner.score.shape[1]]
        signs = np.where(effects.signs, effects.signs, 1)
        moved = dataclasses.replace(
            effects,
            slopes=effects.slopes + signs * errors["slopes"],
            bends=effects.bends + signs[list(effects.term_of_ramp)] * errors["bends"],
        )
        return np.moveaxis(np.mean([own(ramps, others) for own in split_members(moved)], axis=0), -1, 0)


def posterior_draws(
    ensemble: Ensemble, posterior: Posterior, encoded: np.ndarray, labels: tuple[str | int, ...], n: int
) -> Iterator[FlowDistribution]:
    fitted, shared = ensemble.distribution(encoded, labels), _Rows(ensemble, posterior, encoded)
    for index in range(n):
        source = _Draw(fitted.source.flow, fitted.source.rows, len(encoded), shared=shared, index=index)
        yield dataclasses.replace(fitted, source=source)
