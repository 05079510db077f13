"""How the network, the ensemble, the batches and the length of training follow from the amount of data."""

from __future__ import annotations

import dataclasses
import math
from types import SimpleNamespace

import numpy as np

from survflow.runtime import bucket

SMALL_LAYERS = (32, 32)
_EPOCHS = 32  # at 20,000 rows
_LEAST_ROWS, _LEAST_EVENTS = 10_000, 1000  # for the large network to be tried


@dataclasses.dataclass(frozen=True)
class Budget:
    """None of it depends on the devices, so neither does the model. It was chosen on simulations and on
    validation rows cut from training rows."""

    rows: int
    events: int
    settings: SimpleNamespace

    @property
    def members(self) -> int:
        grown = 5 * math.sqrt(self.settings.effort) * max(self.rows / 1e6, 1) ** 0.2
        return self.settings.members or max(round(grown), 1)

    @property
    def batch_size(self) -> int:
        """The default, for which the schedule is written."""
        return bucket(min(self.rows // 128, 1024), least=256)

    @property
    def tries_large(self) -> bool:
        free, effort = self.settings.hidden is None and self.settings.network is None, self.settings.effort
        return free and self.rows * effort >= _LEAST_ROWS and self.events * effort >= _LEAST_EVENTS

    def scarcity(self, events: np.ndarray) -> np.ndarray:
        """For causes with so many events, how many times too few they have for the large network, or 1.

        Such a cause must not be given the freedom that the events of the others have earned.
        """
        wanted = _LEAST_EVENTS / self.settings.effort if self.tries_large else 0.0
        return np.maximum(wanted / np.maximum(events, 1), 1.0)

    @property
    def large_layers(self) -> tuple[int, ...]:
        size = max(self.rows, 50_000) * self.settings.effort
        return (32 * max(round(4 * (size / 50_000) ** 0.15), 1),) * 3

    @property
    def epochs(self) -> float:
        """The most for the large network. They fall as the rows grow, but the total work still rises."""
        return max(_EPOCHS * math.sqrt(self.settings.effort * 20_000 / self.rows), 1.0)

    @property
    def dropout(self) -> float:
        return round(float(np.clip(0.3 * (20_000 / self.rows) ** 0.6, 0.02, 0.3)), 2)
