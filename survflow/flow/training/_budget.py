"""How the network, the ensemble and the batches follow from the amount of data."""

from __future__ import annotations

import dataclasses
import math
from types import SimpleNamespace

import numpy as np

from survflow.runtime import bucket

_EVENTS_TO_GROW = 2000  # well below this the network has its least size
_WIDTH, _WIDTH_POWER = 32, 0.3
_DEPTH = 2
_BINS = 32
_DROPOUT, _DROPOUT_POWER = 0.2, -0.2
_LEAST_EPOCH, _MOST_BATCH = 256, 1024
_AMPLE_EVENTS = 1000


@dataclasses.dataclass(frozen=True)
class Budget:
    """Sizes are smooth in the events, then rounded so that similar tables share one compiled program.

    None depends on the devices, so neither does the model.
    """

    rows: int
    events: int
    settings: SimpleNamespace

    @property
    def growth(self) -> float:
        """1 for a small cohort, and in proportion to the events for a large table."""
        return 1 + self.settings.effort * self.events / _EVENTS_TO_GROW

    @property
    def members(self) -> int:
        """Averaging gains less as the events grow, and costs more."""
        members = 3 + 2 / math.sqrt(1 + self.events / _EVENTS_TO_GROW)
        return self.settings.members or max(round(members * math.sqrt(self.settings.effort)), 1)

    @property
    def batch_size(self) -> int:
        """The default, for which the schedule is written."""
        return bucket(min(self.rows // _LEAST_EPOCH, _MOST_BATCH), least=256)

    @property
    def useful_batch_size(self) -> int:
        """Beyond this a larger batch makes a step go no further, and gets the noise of this one back."""
        return int(np.clip(self.rows // 64, self.batch_size, 2 * self.batch_size))

    @property
    def layers(self) -> tuple[int, ...]:
        if self.settings.hidden is not None:
            return self.settings.hidden
        return (16 * round(_WIDTH * self.growth**_WIDTH_POWER / 16),) * _DEPTH

    @property
    def bins(self) -> int:
        """Of each number."""
        if self.settings.hidden is not None or self.settings.network is not None:
            return 0
        return 8 * round(_BINS / 8 * (1 - 1 / (1 + (self.growth - 1) ** 2)))

    @property
    def dropout(self) -> float:
        return _DROPOUT * self.growth**_DROPOUT_POWER

    def scarcity(self, events: np.ndarray) -> np.ndarray:
        """For causes with so many events, how many times too few they have beside the commonest."""
        return np.maximum(min(events.max(), _AMPLE_EVENTS) / np.maximum(events, 1), 1.0)
