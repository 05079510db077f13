"""A book's expected cash flows, period by period."""

import numpy as np
import pandas as pd

from survflow.risk._schedule import Schedule

FLOWS = ("balance", "interest", "scheduled_principal", "prepayment", "default", "loss")


def cash_flows(schedule: Schedule, defaults: np.ndarray, exits: np.ndarray, lgd: np.ndarray) -> np.ndarray:
    """The `FLOWS` of some loans, summed: (periods, flows). None is discounted.

    Args:
        schedule: The loans' payments, which those in arrears are taken to keep to.
        defaults, exits: Each loan's chance of a default, and of any other end, in each period.
        lgd: The mean loss given a default in each period.
    """
    edges = np.r_[0.0, schedule.times]
    owed = schedule.owed(edges) * (edges < schedule.maturity[:, None] * (1 - 1e-9))
    start, end = owed[:, :-1], owed[:, 1:]
    alive = np.maximum(1 - np.cumsum(defaults + exits, axis=1) + defaults + exits, 0.0)
    paying = alive - defaults
    rate = 0.0 if schedule.interest_rate is None else schedule.interest_rate[:, None]
    interest = paying * start * np.expm1(np.log1p(rate) * np.diff(schedule.held(edges)))
    flows = (
        alive * start,
        interest,
        paying * (start - end),
        exits * end,
        defaults * start,
        defaults * start * lgd,
    )
    return np.column_stack([flow.sum(axis=0) for flow in flows])


def cash_flow_table(flows: np.ndarray, labels: list[str], times: np.ndarray, year: float) -> pd.DataFrame:
    """`flows` is (scenarios, periods, flows). The rates are annual, as CPR and CDR are quoted."""
    table = pd.DataFrame({"scenario": np.repeat(labels, len(times)), "time": np.tile(times, len(labels))})
    table[list(FLOWS)] = flows.reshape(-1, len(FLOWS))
    periods = np.tile(year / np.diff(times, prepend=0.0), len(labels))
    could_prepay = table["balance"] - table["scheduled_principal"] - table["default"]
    for name, flow, base in (("cpr", "prepayment", could_prepay), ("cdr", "default", table["balance"])):
        share = table[flow] / base.where(base > 1e-9 * table["balance"], np.inf)
        table[name] = 1 - (1 - share.clip(0, 1)) ** periods
    return table
