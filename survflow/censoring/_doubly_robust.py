"""The doubly robust loss of Rubin and van der Laan (2007), as signed weights on a few values a row."""

import numpy as np
from numpy.typing import ArrayLike

from survflow.censoring._models import CensoringModel, EventModel, TimeModel
from survflow.censoring._weights import floored
from survflow.data import Covariates, by_label, check_number, snap_times

_CELLS = 64


@by_label("X", "y", "sample_weight")
def doubly_robust_targets(
    X: Covariates | None,
    y: np.ndarray,
    event_model: TimeModel,
    censoring: TimeModel | None = None,
    *,
    horizon: float | None = None,
    floor: float = 0.0,
    leave_one_out: bool = True,
    sample_weight: ArrayLike | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Targets and weights for learning min(time, horizon) with `doubly_robust_loss`.

    The loss is unbiased if either `event_model` or `censoring` is right (Rubin and van der Laan, 2007).

    With Q(u) the event model's expected loss of a row that survives beyond u, it is [event * loss + (1 -
    event) * Q(time)] / S_C(time-), less the integral of Q(u) d(1 / S_C(u)) over u < time. That is summed over
    about 64 intervals, or exactly if the times are few and heavily tied.

    Args:
        X: The covariates, (rows, columns), or None.
        y: (rows,) From `survflow.outcome`.
        event_model: A model of the event time: a survival estimator, or a known function `f(times, X)` that
            gives the survival at one time for each row.
        censoring: The model of the censoring time, as `model` in `ipcw_weights`.
        horizon: The time at which the target is capped. By default, the last time in `y`.
        floor: The least chance of staying uncensored to divide by, so that no weight exceeds 1 / floor.
        leave_one_out: Whether each row's chances come from models fitted to the other subjects alone.
        sample_weight: (rows,) Case weights for fitting both models. They do not multiply the result.

    Returns:
        The targets and their weights, each (rows, values). A row's weights add up to 1, and some are
        negative. For the squared loss, `(targets * weights).sum(axis=1)` is a response that any regressor can
        be fitted to.
    """
    censor = CensoringModel(censoring, X, y, sample_weight)
    observed = censor.outcome.allow("cause", by="The doubly robust loss").require_events()
    end = observed.time.max() if horizon is None else check_number(horizon, "horizon")
    end = float(snap_times(end, np.unique(observed.time)))
    time, complete = np.minimum(observed.time, end), observed.event | (observed.time >= end)
    edges, tied = np.unique(np.r_[0.0, time, end]), len(np.unique(time)) <= len(time) / 2
    if not (discrete := tied and len(edges) <= 2 * _CELLS):
        # Quantiles follow the data, and even steps keep the cells of a long tail narrow.
        shares = np.linspace(0, 1, _CELLS // 2 + 1)
        edges = np.unique(np.r_[np.quantile(time, shares), end * shares])

    reached = np.minimum(edges, time[:, None])
    inverse = 1 / floored(censor.own_survival(reached, left=True, leave_one_out=leave_one_out), floor, time)
    own = inverse[:, -1]
    # In each cell of time, the censoring seen less that expected. That much weight goes to the later times.
    censored_in = np.searchsorted(edges, time, side="right")[:, None] == np.arange(1, len(edges))
    passed_on = censored_in * (own * ~complete)[:, None] - np.diff(inverse, axis=1)

    alive = EventModel(event_model, X, observed, sample_weight).own_survival(
        edges, leave_one_out=leave_one_out
    )
    stays = np.minimum(alive[:, 1:] / np.where(alive[:, :-1] > 0, alive[:, :-1], 1.0), 1.0)
    # With continuous times, a row censored within a cell has half of it still ahead.
    stays_after = stays if discrete else np.sqrt(stays)
    weights, carried = np.empty(passed_on.shape), np.zeros(len(time))
    for cell in range(weights.shape[1]):
        onward = carried * stays[:, cell] + passed_on[:, cell] * stays_after[:, cell]
        weights[:, cell], carried = carried + passed_on[:, cell] - onward, onward
    values = np.r_[edges[1:] if discrete else (edges[1:] + edges[:-1]) / 2, end]
    targets = np.column_stack([time, np.broadcast_to(values, (len(time), len(values)))])
    return targets, np.column_stack([own * complete, weights, carried])
