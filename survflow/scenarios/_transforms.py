"""The scale on which each series is modelled, so that whatever is drawn there is possible."""

from __future__ import annotations

import dataclasses

import numpy as np

from survflow._errors import InputError
from survflow.storage import saveable

KINDS = ("growth", "log", "floor", "level")
_TREND = 0.8  # the correlation of an index's logarithm with time
_HIGHEST_RATE = 30.0  # in percent. A series that rises past it is an index even if it has had its falls
_PERSISTENT = 0.85  # the autocorrelation, from one quarter to the next, of a rate of interest


@saveable("scenarios.Transform")
@dataclasses.dataclass(frozen=True)
class Transform:
    """One of `KINDS`.

    "growth" is the logarithm, which is then modelled by its changes. "log" is the logarithm up to `width`,
    the highest value seen, and straight from there, so that a far draw is not also exponentiated. "floor" is
    the inverse of a softplus: the value itself well above `floor`, and a logarithm near it.
    """

    kind: str
    floor: float = 0.0
    width: float = 1.0

    @classmethod
    def choose(cls, name: str, values: np.ndarray, periods_a_year: int, kind: str | None = None) -> Transform:
        """For a series without gaps."""
        low, spread = values.min(), values.std()
        if kind in ("growth", "log") and low <= 0:
            raise InputError(f"{name!r} falls to {low:g}, so it has no {kind}. Use floor or level.")
        if kind not in (None, "floor"):
            return cls(str(kind), width=values.max())
        # A rate that has come near 0 may go a little below its lowest, as policy rates have.
        floored = cls("floor", min(low - 0.05 * spread, 0.0), 0.25 * spread)
        if kind == "floor":
            return floored
        if low > 0:
            logs = np.log(values)
            rises, trend = np.diff(logs), np.corrcoef(logs, np.arange(len(logs)))[0, 1]
            steady = rises.mean() > 4 * rises.std() / np.sqrt(len(rises))
            if trend > _TREND and (steady or values.max() > _HIGHEST_RATE):
                return cls("growth")
            return max(cls("log", width=values.max()), floored, key=lambda each: each._fit(values))
        lag = max(periods_a_year // 4, 1)
        persistent = np.corrcoef(values[lag:], values[:-lag])[0, 1] > _PERSISTENT ** max(
            4 / periods_a_year, 1
        )
        # A negative policy rate rests on its floor for years, where a spread only passes through its lows.
        rests = low > -1.5 * spread and np.mean(values < low + 0.25 * spread) >= 0.1
        return floored if persistent and (low > -0.5 * spread or rests) else cls("level")

    @property
    def least(self) -> float:
        """Every value is above this."""
        return -np.inf if self.kind == "level" else self.floor

    def forward(self, values: np.ndarray) -> np.ndarray:
        if self.kind == "floor":
            above = (values - self.floor) / self.width
            return self.width * (above + np.log(-np.expm1(-above)))
        if self.kind == "log":
            return np.log(np.minimum(values / self.width, 1)) + np.maximum(values / self.width - 1, 0)
        return values if self.kind == "level" else np.log(values)

    def backward(self, scaled: np.ndarray) -> np.ndarray:
        if self.kind == "floor":
            return self.floor + self.width * np.logaddexp(0, scaled / self.width)
        if self.kind == "log":
            return self.width * (np.exp(np.minimum(scaled, 0)) + np.maximum(scaled, 0))
        return scaled if self.kind == "level" else np.exp(scaled)

    def __str__(self) -> str:
        return f"floor at {self.floor:.3g}" if self.kind == "floor" else self.kind

    def _fit(self, values: np.ndarray) -> float:
        """The log-likelihood of an AR(2) on this scale, with Laplace errors, which outliers sway little."""
        scaled = self.forward(values)
        lags = np.c_[np.ones(len(values) - 2), scaled[1:-1], scaled[:-2]]
        errors = scaled[2:] - lags @ np.linalg.lstsq(lags, scaled[2:])[0]
        slopes = 1 / values if self.kind == "log" else -1 / np.expm1((self.floor - values) / self.width)
        return float(np.log(slopes[2:]).sum() - len(errors) * np.log(np.abs(errors).mean() + 1e-300))
