"""The portfolio of least expected shortfall: Rockafellar and Uryasev's (2000) program, solved by HiGHS."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, sparse, special

from survflow._errors import InputError, warn
from survflow.data import as_floats, check_number, in_same_order, refuse_rows
from survflow.risk._limits import PositionLimits
from survflow.risk._measures import WeightedDraws

_INFEASIBLE = 2


@dataclasses.dataclass(frozen=True)
class Portfolio:
    """What `minimize_shortfall` returns.

    Attributes:
        weights: The share of each name that is held, from 0 to 1, of shape (names,).
        shortfall: The portfolio's expected shortfall in the scenarios that chose the weights. It is
            optimistic for that reason.
        value_at_risk: Its value at risk in those scenarios, at the same level.
        expected_loss: Its mean loss in them.
        fresh_shortfall: Its shortfall in the `fresh` scenarios, or None without them.
        fresh_interval: The 95% Monte Carlo interval of that.
        optimal: False if the time limit ended the search.
    """

    weights: np.ndarray
    shortfall: float
    value_at_risk: float
    expected_loss: float
    fresh_shortfall: float | None
    fresh_interval: tuple[float, float] | None
    optimal: bool


def minimize_shortfall(
    losses: ArrayLike,
    prices: ArrayLike,
    budget: float,
    level: float,
    *,
    minimum_ticket: ArrayLike | None = None,
    position_cap: ArrayLike | None = None,
    segment: ArrayLike | None = None,
    segment_cap: float | Mapping[Any, float] | None = None,
    fresh: ArrayLike | None = None,
    time_limit: float = 300.0,
) -> Portfolio:
    """The weights in [0, 1] with `prices @ weights == budget` whose loss has the least expected shortfall.

    It solves the linear program of Rockafellar and Uryasev (2000). The minimum ticket and the caps are in the
    unit of the budget: they bound price x weight.

    That minimises b + sum (L_s w - b)+ / (n (1 - level)) over b and w, for the losses L_s of n scenarios.
    HiGHS starts with the worst scenarios, and others are added until no more fall in the tail, which gives
    the whole program's optimum. With a minimum ticket it is solved to 0.01%.

    Args:
        losses: The net loss of each name in equally likely scenarios, (scenarios, names); a gain is negative.
        prices: What the whole of a name costs: one number, or (names,).
        budget: The amount to invest.
        level: The level of the shortfall, such as 0.95.
        minimum_ticket: A name is held for at least this, or not at all. It makes the program mixed-integer.
        position_cap: The most to hold of a name. Like the ticket, one number or one for each name.
        segment: Each name's segment, of shape (names,).
        segment_cap: The most to hold of a segment: one cap for all, or a dict of caps by segment.
        fresh: Other scenarios of the same law, (scenarios, names), on which the chosen weights are judged.
        time_limit: Seconds after which the best portfolio found is returned, with a warning.

    Returns:
        The `weights`, and the risk measures of the portfolio that they make.

    Example:
        >>> losses = simulate(d, loans.balance, 0.45, horizon=12, correlation=0.15, n=2000).name_losses()
        >>> minimize_shortfall(losses, loans.balance, budget=1e6, level=0.95).weights
    """
    names = pd.Series(0, losses.columns) if isinstance(losses, pd.DataFrame) else None
    _, prices, minimum_ticket, position_cap, segment, unseen = in_same_order(
        losses=names,
        prices=prices,
        minimum_ticket=minimum_ticket,
        position_cap=position_cap,
        segment=segment,
        fresh=fresh.T if isinstance(fresh, pd.DataFrame) else None,
    )
    losses, fresh = _scenarios(losses, "losses"), fresh if unseen is None else unseen.T
    fresh = None if fresh is None else _scenarios(fresh, "fresh", losses.shape[1])
    level = check_number(level, "level", 0, 1)
    limits = PositionLimits.parse(
        losses.shape[1], prices, budget, minimum_ticket, position_cap, segment, segment_cap
    )
    deadline = time.monotonic() + check_number(time_limit, "time_limit", ends="(]")
    weights, optimal = _search(losses, limits, level, deadline)
    if not optimal:
        warn(f"The search stopped after {time_limit:g} s, so a better portfolio may exist. Raise time_limit.")
    chosen_on, fresh_shortfall, fresh_interval = WeightedDraws(losses @ weights), None, None
    if fresh is not None:
        judged_on = WeightedDraws(fresh @ weights)
        fresh_shortfall = judged_on.shortfall(level)
        fresh_interval = judged_on.shortfall_interval(level, float(special.ndtri(0.975)))
    return Portfolio(
        weights=weights,
        shortfall=chosen_on.shortfall(level),
        value_at_risk=chosen_on.quantile(level),
        expected_loss=chosen_on.mean(),
        fresh_shortfall=fresh_shortfall,
        fresh_interval=fresh_interval,
        optimal=optimal,
    )


def _search(
    losses: np.ndarray, limits: PositionLimits, level: float, deadline: float
) -> tuple[np.ndarray, bool]:
    """Solve on the worst scenarios only, and add any that the solution pushes into the tail.

    A scenario left out can only lower the objective, so a solution that none of them disturbs is optimal.
    """
    tail = len(losses) * (1 - level)
    batch = int(np.ceil(1.5 * tail)) + 50
    floor = losses.min(axis=0)
    # Taking out each name's best outcome leaves a sparse matrix, and moves the objective by w'floor.
    unit = float(np.max(losses.max(axis=0) - floor)) or float(np.abs(floor).max()) or 1.0
    active = np.argsort(-(losses @ limits.upper))[:batch]
    # The relaxation is quick, and finds most of the scenarios that the integer program will need.
    stages = [False, True] if limits.lower.any() else [False]
    best: np.ndarray | None = None
    while True:
        rows = sparse.csr_array((losses[active] - floor) / unit)
        found = _solve(rows, floor / unit, tail, limits, stages[0], max(deadline - time.monotonic(), 0.0))
        if found.status == _INFEASIBLE:
            raise limits.no_combination()
        if found.x is not None:
            weights = limits.tidy(found.x, stages[0])
            if len(stages) == 1:
                candidates = [weights] if best is None else [weights, best]
                best = min(candidates, key=lambda w: WeightedDraws(losses @ w).shortfall(level))
        if not found.success:
            if best is None:
                raise InputError(
                    f"No portfolio was found ({found.message}). Raise time_limit, or use fewer scenarios."
                )
            return best, False
        excess = (losses @ weights - floor @ weights) / unit - found.x[-1]
        excess[active] = 0
        missed = np.argsort(-excess)[: min(batch, np.count_nonzero(excess > 1e-9))]
        active = np.r_[active, missed]
        if len(missed) == 0:
            if len(stages) == 1:
                return weights, True
            stages.pop(0)


def _solve(
    rows: Any, floor: np.ndarray, tail: float, limits: PositionLimits, integer: bool, seconds: float
) -> Any:
    """The variables: the weights, whether each name is held, each scenario's excess, the value at risk."""
    count, names = rows.shape
    held = names if integer else 0

    def constraint(on_weights: Any, low: Any, high: Any, on_held: Any = None, rest: Any = None) -> Any:
        height = on_weights.shape[0]
        on_held = sparse.csr_array((height, held)) if on_held is None else on_held
        rest = sparse.csr_array((height, count + 1)) if rest is None else rest
        return optimize.LinearConstraint(
            sparse.hstack([sparse.csr_array(on_weights), on_held, rest]), low, high
        )

    shares = limits.prices / limits.budget
    constraints = [
        constraint(rows, -np.inf, 0, rest=-sparse.hstack([sparse.eye_array(count), np.ones((count, 1))])),
        constraint(shares[None], 1, 1),
    ]
    if len(limits.caps):
        constraints.append(constraint(limits.membership * shares, -np.inf, limits.caps / limits.budget))
    if integer:
        constraints.append(constraint(sparse.eye_array(names), -np.inf, 0, -sparse.diags_array(limits.upper)))
        constraints.append(constraint(sparse.eye_array(names), 0, np.inf, -sparse.diags_array(limits.lower)))
    return optimize.milp(
        np.r_[floor, np.zeros(held), np.full(count, 1 / tail), 1],
        constraints=constraints,
        integrality=np.r_[np.zeros(names), np.ones(held), np.zeros(count + 1)],
        bounds=optimize.Bounds(0, np.r_[limits.upper, np.ones(held), np.full(count + 1, np.inf)]),
        options={"time_limit": seconds},
    )


def _scenarios(values: Any, name: str, names: int | None = None) -> np.ndarray:
    shape = np.shape(values)
    if len(shape) != 2 or 0 in shape or names not in (None, shape[1]):
        raise InputError(f"{name} has shape {shape}. Give one row a scenario, and one column for each name.")
    matrix = np.asarray(values)
    if matrix.dtype != np.float64:
        matrix = as_floats(matrix.ravel(), name, missing=True).reshape(shape)
    refuse_rows(~np.isfinite(matrix).all(axis=1), f"{name} is missing or infinite", "Give finite losses.")
    return matrix
