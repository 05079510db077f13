"""Effects that are monotone or linear by construction.

A column with such an effect is hidden from the rest of the flow. It acts on the finished hazard, by two
shifts that can each only move it one way: a ratio of hazards, and a ratio of the odds of having had the
event. The first is constant in time, and the second fades. The guarantee therefore does not depend on the
field, a cure, point masses, the change of time or the rule beyond the follow-up.
"""

from __future__ import annotations

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from survflow.nn._arrays import namespace
from survflow.nn._layers import Weights
from survflow.nn._prior import prior
from survflow.storage import saveable

SHIFTS = 2  # the log hazard ratio, and the log odds ratio
_SHARPNESS = 25.0  # of the softplus that keeps a slope positive; it is 0.028 at 0


@saveable("flow.Effects")
class Effects(eqx.Module):
    """Each term is a column, read as ramps that rise one after another, with a slope for each ramp.

    A term that is not linear may be stronger for some rows than for others, by up to twice.
    """

    slopes: Weights = eqx.field(metadata=prior(0.25))  # (terms, causes)
    # (ramps, causes): each ramp's departure from its term's slope
    bends: Weights = eqx.field(metadata=prior(2.0, 0.05))
    # (terms, causes): the log odds of the share that acts on the odds, not the hazard
    fading: Weights = eqx.field(metadata=prior(0.25))
    strength: Weights = eqx.field(metadata=prior(2.0, 0.3))  # (features, terms * causes)
    term_of_ramp: tuple[int, ...] = eqx.field(static=True)
    signs: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # (terms, causes); 0 leaves a term free
    linear: tuple[bool, ...] = eqx.field(static=True)
    fades: bool = eqx.field(static=True)

    @classmethod
    def start(
        cls,
        term_of_ramp: tuple[int, ...],
        signs: tuple[tuple[int, ...], ...],
        linear: tuple[bool, ...],
        features: int,
        fades: bool,
    ) -> Effects:
        terms, causes = np.shape(signs)
        slopes, bends = 0.1 * np.abs(np.array(signs, float)), np.zeros((len(term_of_ramp), causes))
        strength = np.zeros((features, terms * causes))
        return cls(
            slopes, bends, np.full((terms, causes), -1.0), strength, term_of_ramp, signs, linear, fades
        )

    def __call__(
        self, ramps: Float[Array, "rows ramps"], others: Float[Array, "rows features"]
    ) -> Float[Array, "2 causes rows"]:
        """Only products and sums in a fixed order touch `ramps`, so that rounding cannot undo a sign."""
        xp, term = namespace(ramps), np.array(self.term_of_ramp)
        free = ~np.array(self.linear)[:, None]
        precisely = {} if xp is np else {"precision": "highest"}
        strength = 1 + xp.tanh(xp.matmul(self.strength.T, others.T, **precisely) / 2)
        strength = xp.where(free[:, :, None], strength.reshape(*self.slopes.shape, -1), 1.0)
        parts = self.ramp_slopes()[:, :, None] * strength[term] * ramps.T[:, None]
        share = ((1 + xp.tanh(self.fading / 2)) / 2 * (free & self.fades))[term][:, :, None]
        return xp.stack([((1 - share) * parts).sum(axis=0), (share * parts).sum(axis=0)])

    def ramp_slopes(self) -> Float[Array, "ramps causes"]:
        xp, term = namespace(self.slopes), np.array(self.term_of_ramp)
        raw = self.slopes[term] + self.bends * ~np.array(self.linear)[term, None]
        signs = np.array(self.signs)[term]
        return xp.where(signs == 0, raw, signs * xp.logaddexp(0.0, _SHARPNESS * raw) / _SHARPNESS)


def shifted(log_cumulative: Any, log_slope: Any, shifts: Any) -> tuple[Any, Any]:
    """The logs of a cumulative hazard and of its slope, after both shifts."""
    xp, log_ratio, log_odds = namespace(log_cumulative, shifts), shifts[0], shifts[1].clip(-40, 40)
    bounded = xp.clip(log_cumulative, -30.0, 30.0)  # outside, the shift is a ratio or nothing
    before = xp.exp(bounded)
    odds = log_odds + before + xp.log(-xp.expm1(-before))
    after = xp.logaddexp(0.0, odds)
    log_pace = log_odds - xp.logaddexp(-before, log_odds + xp.log(-xp.expm1(-before)))
    return log_cumulative + xp.log(after / before) + log_ratio, log_slope + log_pace + log_ratio


def shifted_parts(jumps: Any, limit: Any, shifts: Any) -> tuple[Any, Any]:
    """The jumps at point masses, and a cure's limit. A flow with a cure does not shift the odds."""
    if shifts is None:
        return jumps, limit
    ratio = namespace(shifts).exp(shifts[0].clip(max=60))
    return jumps * ratio, None if limit is None else limit * ratio
