"""The log-likelihood of histories, with the moves that are not allowed left out."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survflow._errors import unchecked
from survflow.flow import FlowSurvival
from survflow.multistate._histories import Histories
from survflow.multistate._transitions import Transitions, chances, on_lattice
from survflow.nn import hazard_solver
from survflow.runtime import row_slices

_BLOCK_ROWS = 1 << 15


def log_likelihood(transitions: Transitions, covariates: pd.DataFrame, histories: Histories) -> np.ndarray:
    """One value for each row of `histories`, whose order `covariates` share."""
    past = histories.pasts(transitions.live, transitions.typical)[0]
    period, entered = transitions.resolution, histories.entered
    result = np.where(entered >= 0, -np.inf, 0.0)  # as for the states that cannot be left
    # Three solves for each row cost far less than a flow's table of its whole curve.
    shared = transitions.exits[0].model
    solve = hazard_solver(shared.to_jax()) if isinstance(shared, FlowSurvival) and period else None
    for slot, state in enumerate(transitions.live):
        own = np.flatnonzero(histories.state == state)
        for rows in (own[block] for block in row_slices(len(own), _BLOCK_ROWS) if len(own)):
            model = transitions.exits_of(slot).model
            table = transitions.table_of(slot, covariates.iloc[rows], past.take(rows))
            start, length = transitions.time(past.take(rows))[:, 0], (histories.stop - histories.start)[rows]
            last = np.minimum(period or 0.0, length)
            times = np.c_[start, start + length - last, start + length]
            if solve is None:
                stay = unchecked(model.predict_distribution, table)
                rises = transitions.rises(slot, stay, times)
            else:
                hazards = solve(unchecked(model.encode, table), on_lattice(times, period))
                rises = transitions.rises_of(slot, hazards)
            if period is None:
                rates = np.zeros_like(rises[:, 0])
                parts = zip(transitions.exits_of(slot).destinations, stay.cause_specific(), strict=True)
                for destination, part in parts:
                    rates[:, destination] = part.hazard((start + length)[:, None], warn=False)[:, 0]
                ends = np.c_[rates * transitions.allowed[state], np.ones(len(rows))]
            else:
                moves = chances(rises[:, 1], transitions.ties)
                still = (
                    np.exp(-rises[:, 1].sum(axis=1)) if transitions.ties is None else 1 - moves.sum(axis=1)
                )
                ends = np.c_[moves, np.maximum(still, 0.0)]
            with np.errstate(divide="ignore"):
                result[rows] = np.log(ends[np.arange(len(rows)), entered[rows]]) - rises[:, 0].sum(axis=1)
    return result
