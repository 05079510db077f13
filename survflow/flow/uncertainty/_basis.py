"""The functions of a row, and of time, in which the error of a fitted log hazard is written."""

from __future__ import annotations

import dataclasses

import numpy as np

from survflow.flow.prediction._ensemble import Ensemble
from survflow.storage import saveable

TIME_WAVES = 10
_MOST_LINEAR, _MOST_CURVED, _MOST_PAIRED = 128, 24, 12
_CURVE_LEVELS = np.array([0.0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.0])


@saveable("flow.ErrorBasis")
@dataclasses.dataclass(frozen=True)
class ErrorBasis:
    """Groups of features. Within a group, all coefficients have one prior variance.

    - "linear": the encoded features.
    - "curved": ramps between the quantiles of each number.
    - "pairs": products of two features, among those with the largest linear effects.
    - "slopes" and "bends": the ramps of monotone and linear columns, by term and one by one.

    The curved ones and the pairs are what is left of them after a regression on those before. They level
    off beyond the data while the regression goes on, so a band widens there.
    """

    linear: np.ndarray  # positions among the encoded features
    curved: np.ndarray  # (3, ramps): each one's feature, low end and high end
    to_curved: np.ndarray  # from a constant, the linear features and the ramps
    to_pairs: np.ndarray  # from all those and the products

    @classmethod
    def learn(
        cls, ensemble: Ensemble, encoded: np.ndarray, events: np.ndarray
    ) -> tuple[ErrorBasis, dict[str, np.ndarray]]:
        """The basis, and its features for these rows, which weigh by their expected `events`."""
        inputs, weights = ensemble.inputs, events / events.sum()
        size = np.abs(ensemble.members.conditioner.score[:, : len(inputs.gain)]).mean(axis=(0, 2))
        used = (inputs.gain > 0) & (np.ptp(encoded[:, : len(size)], axis=0) > 0)
        strongest = [j for j in np.argsort(-size, kind="stable") if used[j]]
        linear = np.array(strongest[:_MOST_LINEAR], int)
        knots = {j: np.unique(np.quantile(encoded[:, j], _CURVE_LEVELS, method="lower")) for j in linear}
        numbers = [j for j in linear if len(knots[j]) > 2][:_MOST_CURVED]
        ramps = [(j, low, high) for j in numbers for low, high in zip(knots[j], knots[j][1:], strict=False)]
        basis = cls(linear, np.array(ramps, float).reshape(-1, 3).T, np.zeros(0), np.zeros(0))
        raw = basis._raw(encoded)
        plain, additive = 1 + len(linear), 1 + len(linear) + len(ramps)
        gram = raw.T @ (raw * weights[:, None])
        basis = dataclasses.replace(
            basis,
            to_curved=_remainder(gram[:additive, :additive], plain),
            to_pairs=_remainder(gram, additive),
        )
        return basis, basis._grouped(ensemble, encoded, raw)

    def features(self, ensemble: Ensemble, encoded: np.ndarray) -> dict[str, np.ndarray]:
        return self._grouped(ensemble, encoded, self._raw(encoded))

    def _raw(self, encoded: np.ndarray) -> np.ndarray:
        feature, low, high = self.curved
        ramps = np.clip((encoded[:, feature.astype(int)] - low) / (high - low), 0, 1)
        paired = encoded[:, self.linear[:_MOST_PAIRED]]
        paired, (first, second) = paired / np.hypot(1, paired / 3), np.triu_indices(paired.shape[1], 1)
        pieces = [
            np.ones((len(encoded), 1)),
            encoded[:, self.linear],
            ramps,
            paired[:, first] * paired[:, second],
        ]
        return np.hstack(pieces, dtype=float)

    def _grouped(self, ensemble: Ensemble, encoded: np.ndarray, raw: np.ndarray) -> dict[str, np.ndarray]:
        groups = {
            "constant": raw[:, :1],
            "linear": raw[:, 1 : 1 + len(self.linear)] * np.minimum(ensemble.inputs.gain[self.linear], 1),
            "curved": raw[:, : len(self.to_curved)] @ self.to_curved,
            "pairs": raw @ self.to_pairs,
        }
        if (own := ensemble.inputs.ramps) is None:
            return groups
        ramps, term = own(encoded[:, : len(own.mix)].astype(float)), np.array(own.term_of_ramp)
        bends = ramps * ~np.array(own.linear)[term]
        return groups | {"slopes": ramps @ (term[:, None] == np.arange(len(own.names))), "bends": bends}


def time_waves(progress: np.ndarray) -> np.ndarray:
    """Cosines of the share of events that have happened by each time, as (waves, times). The first is 1."""
    orders = np.arange(TIME_WAVES)[:, None]
    return np.where(orders > 0, np.sqrt(2), 1.0) * np.cos(np.pi * orders * progress)


def _remainder(gram: np.ndarray, known: int) -> np.ndarray:
    """The map to the main directions of what the first `known` features leave of the others.

    Their variances add up to 1.
    """
    ridge = 1e-8 * np.eye(known)
    left = np.vstack(
        [-np.linalg.solve(gram[:known, :known] + ridge, gram[:known, known:]), np.eye(len(gram) - known)]
    )
    variances, axes = np.linalg.eigh(left.T @ gram @ left)
    kept = np.flatnonzero(variances > 1e-6)
    return left @ axes[:, kept] / np.sqrt(max(variances[kept].sum(), 1e-8))
