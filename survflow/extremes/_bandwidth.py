"""The bandwidth at which leave-one-out Beran curves best predict which values each row exceeds."""

import numpy as np

from survflow._errors import quietly
from survflow.censoring import CensoringModel, Sample, Smoother, candidate_bandwidths, held_out
from survflow.data import outcome

_LEVELS = (np.arange(64) + 0.5) / 64
_ROWS = 512
_FLOOR = 0.05  # of the chance of staying uncensored, so that no single row's weight dominates the score


def choose_bandwidth(sample: Sample, kernel: str, criterion: str) -> float:
    """The criterion "observed" scores against the observed values; "ipcw" corrects that for censoring."""
    rows, grid = held_out(sample, _ROWS), np.quantile(sample.time, _LEVELS, method="lower")
    exceeds, weights = sample.time[rows, None] > grid, sample.weight[rows, None]
    if criterion == "ipcw":
        y = outcome(sample.time, sample.event, subject=sample.subject)
        asked = np.column_stack([sample.time[rows], np.broadcast_to(grid, exceeds.shape)])
        censoring = CensoringModel(None, sample.points, y, sample.weight)
        stays = censoring.own_survival(asked, left=np.arange(len(grid) + 1) == 0, rows=rows)
        known = exceeds | sample.event[rows, None]
        weights = weights * known / np.maximum(np.where(exceeds, stays[:, 1:], stays[:, :1]), _FLOOR)
    smoother, bandwidths = Smoother(sample, kernel), candidate_bandwidths(sample.points, kernel)

    def error(bandwidth: float) -> float:
        curves = smoother.distribution(smoother.queries(sample.points[rows], bandwidth, sample.subject[rows]))
        return float(np.sum(weights * (exceeds - curves.survival(grid, warn=False)) ** 2))

    # A candidate that leaves neighbourhoods empty just scores badly.
    with quietly():
        return float(min(bandwidths, key=error))
