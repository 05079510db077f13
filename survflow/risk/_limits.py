"""The constraints on a portfolio, and which one to loosen when they cannot all hold."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, suggestion
from survflow.data import as_floats, as_vector, check_number, level_text, refuse_rows

_SLACK = 1 + 1e-9


@dataclasses.dataclass(frozen=True)
class PositionLimits:
    prices: np.ndarray
    budget: float
    lower: np.ndarray  # the least weight of a name that is held
    upper: np.ndarray
    membership: np.ndarray  # (capped segments, names)
    caps: np.ndarray

    @classmethod
    def parse(
        cls,
        names: int,
        prices: Any,
        budget: Any,
        ticket: Any,
        position_cap: Any,
        segments: Any,
        segment_cap: Any,
    ) -> PositionLimits:
        prices, budget = _amounts(prices, "prices", names), check_number(budget, "budget")
        refuse_rows(np.isinf(prices), "prices is infinite", "Give a finite price.")
        tickets = _amounts(0 if ticket is None else ticket, "minimum_ticket", names)
        most = np.minimum(
            prices, _amounts(np.inf if position_cap is None else position_cap, "position_cap", names)
        )
        membership, caps = _segment_caps(segments, segment_cap, names)

        def room(amounts: np.ndarray) -> float:
            return float(
                amounts[~membership.any(axis=0)].sum() + np.minimum(membership @ amounts, caps).sum()
            )

        allowed = (
            tickets
            <= np.minimum(most, np.min(np.where(membership, caps[:, None], np.inf), 0, initial=np.inf))
            * _SLACK
        )
        for reachable, cause, remedy in (
            (prices.sum(), "All the names together cost", "Add names"),
            (most.sum(), "position_cap leaves room for", "Raise position_cap"),
            (room(most), "segment_cap leaves room for", "Raise segment_cap"),
            (
                room(most * allowed),
                "The names that can take their minimum_ticket leave room for",
                "Lower minimum_ticket",
            ),
        ):
            if budget > reachable * _SLACK:
                raise InputError(
                    f"{cause} {reachable:.8g}, less than the budget of {budget:.8g}. "
                    f"{remedy}, or lower the budget."
                )
        upper = np.divide(most, prices, out=np.ones(names), where=prices > 0) * allowed
        lower = np.minimum(np.divide(tickets, prices, out=np.zeros(names), where=prices > 0), upper)
        return cls(prices, budget, lower, upper, membership, caps)

    def no_combination(self) -> InputError:
        """Every other cause of infeasibility was ruled out by `parse`."""
        return InputError(
            f"No set of positions, each between its minimum_ticket and its cap, adds up to the budget of "
            f"{self.budget:.8g}. Lower minimum_ticket, or change the budget."
        )

    def tidy(self, solution: np.ndarray, integer: bool) -> np.ndarray:
        """The weights in a solver's solution, moved onto the bounds that it meets only within a tolerance."""
        names = len(self.prices)
        if not integer:
            return np.clip(solution[:names], 0, self.upper) + 0.0
        return np.clip(solution[:names], self.lower, self.upper) * (solution[names : 2 * names] > 0.5)


def _amounts(values: Any, name: str, names: int) -> np.ndarray:
    amounts = as_floats(values, name, names)
    refuse_rows(amounts < 0, f"{name} is negative", "Give an amount of 0 or more.", amounts)
    return amounts


def _segment_caps(segments: Any, cap: Any, names: int) -> tuple[np.ndarray, np.ndarray]:
    if (segments is None) != (cap is None):
        raise InputError("Segment caps need both each name's segment and segment_cap. Give both, or neither.")
    if segments is None:
        return np.zeros((0, names), bool), np.zeros(0)
    segments = as_vector(segments, "segment", names)
    refuse_rows(pd.isna(segments), "The segment is missing", "Give every name a segment.")
    labels = np.array([level_text(segment) for segment in segments])
    known = list(dict.fromkeys(labels.tolist()))
    caps = (
        {level_text(key): value for key, value in cap.items()}
        if isinstance(cap, Mapping)
        else dict.fromkeys(known, cap)
    )
    for label in caps.keys() - set(known):
        raise InputError(
            f"segment_cap names {label!r}, but the segments are {listing(known)}.{suggestion(label, known)}"
        )
    values = [check_number(value, "segment_cap", ends="[]") for value in caps.values()]
    return labels == np.array(list(caps), str)[:, None], np.array(values)
