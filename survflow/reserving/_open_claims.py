"""Reserves for claims that are reported but not settled, after Lopez, Milhaud and Thérond (2016)."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, unchecked, warn
from survflow.censoring import KaplanMeier
from survflow.core import SurvivalModel
from survflow.data import (
    Covariates,
    Outcome,
    Schema,
    Seed,
    Table,
    as_floats,
    as_frame,
    as_seed,
    by_label,
    check_integer,
    check_number,
    refuse_rows,
    round_off,
)
from survflow.trees import kernel

if TYPE_CHECKING:
    from survflow.trees import Grower

_FEWEST_SETTLED = 10
_LONGEST_SHARE = 0.02  # of the settled claims, which stand for those that outlast the follow-up
_NOTABLE_SHARE = 0.05  # warn if more than this share of the open claims will outlast every settlement seen
_AMOUNT, _DURATION, _MASS, _OUTLASTING_MASS = range(4)


@dataclasses.dataclass(frozen=True, eq=False)
class OpenClaimReserves:
    """What remains to be paid on the open claims.

    Attributes:
        claims: One row for each open claim, under its index in `X`: its `age`, what is `paid`, the expected
            `ultimate` amount, the `reserve` between the two, `lower` and `upper` bounds on what will really
            be paid from now on, and whether the claim is `unusual`, with few comparable ones in all the data.
        reserve: The sum of the claims' reserves.
        interval: Bootstrap bounds on that expected sum: the error of estimation.
        payment_interval: Bounds on what will really be paid, which adds the claims' own randomness.
        level: The level of all these bounds.
        outlasting: The estimated share of claims that take longer than any settlement seen so far.
        payments: The simulated totals behind `payment_interval`.
    """

    claims: pd.DataFrame = dataclasses.field(repr=False)
    reserve: float
    interval: tuple[float, float]
    payment_interval: tuple[float, float]
    level: float
    outlasting: float
    payments: np.ndarray = dataclasses.field(repr=False)


@by_label("X", "y", "amount")
def open_claim_reserves(
    X: Covariates | None,
    y: np.ndarray,
    amount: ArrayLike,
    *,
    censoring: SurvivalModel | None = None,
    level: float = 0.95,
    resamples: int = 200,
    min_samples_leaf: int = 50,
    min_comparable: int = 30,
    seed: Seed = 0,
) -> OpenClaimReserves:
    """What remains to be paid on each open claim and in total, judged by settled claims like it.

    With M a claim's final amount and T its duration, its reserve is E[M | M > paid so far, T > age, X] less
    what is paid (Lopez, Milhaud and Thérond, 2016).

    Each bootstrap replicate reweights the claims, estimates the censoring again, and grows a tree of the
    amount M. The reserve is the mean over the replicates, and the intervals come from their spread.

    The paper grows two trees for every open claim; here one serves all. It is grown on the square roots of
    the amounts and without censoring weights, or it would isolate the few large, slow claims and lower the
    total. The sums in a leaf are weighted. `payment_interval` adds one comparable amount drawn for each claim
    and replicate.

    Args:
        X: The covariates of all claims, settled and open, of shape (claims, columns); or None.
        y: `outcome(duration, settled)`, where an open claim's duration is its age.
        amount: The final amount of a settled claim, and what has been paid so far on an open one.
            Shape (claims,).
        censoring: The model of the censoring time, such as `Beran()`. None is `KaplanMeier()`.
        level: The level of the intervals.
        resamples: The number of replicates, and so of trees.
        min_samples_leaf: The fewest settled claims in a leaf.
        min_comparable: An open claim widens its leaf until this many of the claims in it lasted longer than
            its age and cost more than it has been paid.
        seed: Decides the replicates.

    Returns:
        The total `reserve`, its `interval` and `payment_interval`, and a table of the open `claims`.

    Example:
        >>> result = open_claim_reserves(X, sf.outcome(months, settled), amount)
        >>> result.claims.nlargest(3, "reserve")
    """
    from survflow.trees import Grower, Limits, squared_criterion

    outcome = Outcome.parse(y, None if X is None else len(as_frame(X))).allow(by="open_claim_reserves")
    frame = as_frame(np.empty((len(outcome), 0)) if X is None else X)
    amounts = _check_amounts(amount, outcome)
    level = check_number(level, "level", 0, 1)
    replicates = check_integer(resamples, "resamples", least=2)
    generator = np.random.default_rng(as_seed(seed))
    schema = Schema.learn(frame)
    limits = Limits(check_integer(min_samples_leaf, "min_samples_leaf"))
    # The trees only say which claims are alike. Grown on raw amounts and censoring weights they would wall
    # off the few large, slow claims in small leaves, and the total would come out too low.
    grower = Grower(schema, schema.codes(frame), squared_criterion(np.sqrt(amounts)), limits)
    all_claims = _Claims(
        y, amounts, _tilt(X, y, censoring), grower, check_integer(min_comparable, "min_comparable")
    )

    age, paid = outcome.time[all_claims.open], amounts[all_claims.open]
    everyone = np.ones(len(outcome))
    # With nothing paid yet, a claim may still close at no cost.
    floor = np.where(paid > 0, paid + 2 * round_off(paid), -np.inf)
    comparable, mass = all_claims.compare(everyone, age, floor, generator)[2:]
    # A claim with no comparable one is reserved by how far the largest settled amounts exceed the next one.
    alone = mass == 0
    base = np.where(alone, _below_largest(amounts[outcome.event], all_claims.fewest), paid)
    question = np.where(alone, -np.inf, age), np.where(alone, base, floor)

    totals, reserves, draws = np.empty(replicates), np.zeros(len(age)), np.empty((replicates, len(age)))
    for index in range(replicates):
        multipliers = generator.standard_exponential(len(outcome))
        expected, draws[index] = all_claims.compare(multipliers, *question, generator)[:2] - base
        totals[index] = expected.sum()
        reserves += expected / replicates

    ends = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.quantile(draws, ends, axis=0, method="median_unbiased")
    columns = {"age": age, "paid": paid, "ultimate": paid + reserves, "reserve": reserves}
    claims = pd.DataFrame(
        {**columns, "lower": lower, "upper": upper, "unusual": comparable < all_claims.fewest},
        frame.index[all_claims.open],
    )
    payments = draws.sum(axis=1)
    result = OpenClaimReserves(
        claims=claims,
        reserve=float(reserves.sum()),
        interval=tuple(np.quantile(totals, ends, method="median_unbiased").tolist()),
        payment_interval=tuple(np.quantile(payments, ends, method="median_unbiased").tolist()),
        level=level,
        outlasting=all_claims.product_limit(everyone)[1],
        payments=payments,
    )
    _report(result, outcome, all_claims.fewest)
    return result


class _Claims:
    """The claims, and one evaluation of the reserve formula under any weighting of them."""

    def __init__(self, y: np.ndarray, amounts: np.ndarray, tilt: Any, grower: Grower, fewest: int) -> None:
        self.y, self.amounts, self.tilt, self.grower, self.fewest = y, amounts, tilt, grower, fewest
        self.outcome = outcome = Outcome.parse(y)
        self.open = np.flatnonzero(~outcome.event)
        self._open_codes = grower.covariates.codes[self.open]
        durations = np.sort(outcome.time[outcome.event])
        longest = min(max(int(_LONGEST_SHARE * len(durations)), fewest), len(durations))
        self._long = outcome.time >= durations[-longest]

    def product_limit(self, multipliers: np.ndarray) -> tuple[np.ndarray, float]:
        """Kaplan-Meier's mass on each settled claim, and the mass that it leaves beyond the last one."""
        fitted = unchecked(KaplanMeier(robust=False).fit, None, self.y, multipliers)
        at_risk = fitted.events_[0] + fitted.survivors_
        survival = np.r_[1.0, np.cumprod(fitted.survivors_ / at_risk)]
        step = np.minimum(np.searchsorted(fitted.times_, self.outcome.time), len(at_risk) - 1)
        return self.outcome.event * multipliers * survival[step] / at_risk[step], float(survival[-1])

    def compare(
        self, multipliers: np.ndarray, age: np.ndarray, floor: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """For each open claim: its comparable claims' mean amount, one such amount, their count and mass."""

        mass, beyond = self.product_limit(multipliers)
        mass *= self.tilt * (1 - beyond) / np.sum(mass * self.tilt)
        outlasting = beyond * mass * self._long / mass[self._long].sum()
        tree, rows = self.grower.grow(multipliers * self.outcome.event)
        settled = np.column_stack([self.amounts, self.outcome.time, mass, outlasting])[rows]
        out, leaves = np.empty((4, len(age))), tree.descend(self._open_codes)
        compare_claims(tree.nodes, settled, leaves, age, floor, self.fewest, generator.random(len(age)), out)
        return out


def _check_amounts(amount: ArrayLike, outcome: Outcome) -> np.ndarray:
    if (settled := int(outcome.event.sum())) < _FEWEST_SETTLED:
        raise InputError(
            f"Only {settled} claims are settled, and a reserve needs at least {_FEWEST_SETTLED}. "
            "Give the settled claims as well as the open ones."
        )
    amounts = as_floats(amount, "amount", len(outcome), missing=True)
    remedy = "Give a settled claim its final amount, and an open one what has been paid so far, or 0."
    refuse_rows(np.isnan(amounts), "amount is missing", remedy)
    refuse_rows((amounts < 0) | (amounts > 1e100), "amount is negative or infinite", remedy, amounts)
    return amounts


def _tilt(X: Covariates, y: np.ndarray, censoring: Any) -> Any:
    """How a model's censoring weights differ from Kaplan-Meier's. The bootstrap holds this factor fixed."""
    from survflow.trees import censoring_weights

    if censoring is None or isinstance(censoring, KaplanMeier):
        return 1.0
    marginal = censoring_weights(None, y, None)
    return censoring_weights(X, y, censoring) / np.where(marginal > 0, marginal, 1.0)


def _below_largest(amounts: np.ndarray, count: int) -> float:
    """The next amount below the `count` largest, or the least of all if there is none."""
    ordered = np.sort(amounts)
    smaller = ordered[ordered < ordered[-min(count, len(ordered))]]
    return float(smaller[-1] if len(smaller) else ordered[0])


def _report(result: OpenClaimReserves, outcome: Outcome, fewest: int) -> None:
    # Every claim that outlasts the data is still open, so a small share of all claims is much of the reserve.
    if (among_open := result.outlasting * len(outcome) / max(len(result.claims), 1)) > _NOTABLE_SHARE:
        warn(
            f"An estimated {result.outlasting:.1%} of claims, or {among_open:.0%} of the open ones, take "
            f"longer than the longest settlement seen ({outcome.time[outcome.event].max():g}). They are "
            "taken to cost what the slowest settled claims did, and the intervals do not cover that "
            "assumption. If slower claims cost more, the reserve is too low."
        )
    unusual = result.claims["reserve"][result.claims["unusual"]]
    if len(unusual):
        share = unusual.sum() / (result.reserve or 1)
        warn(
            f"{len(unusual)} of {len(result.claims)} open claims, with {share:.0%} "
            f"of the reserve, have fewer than {fewest} settled claims that lasted longer and cost more. "
            'They are marked "unusual": review them one by one.'
        )


@kernel
def compare_claims(
    nodes: np.ndarray,
    settled: np.ndarray,
    leaves: np.ndarray,
    age: np.ndarray,
    floor: np.ndarray,
    fewest: int,
    uniforms: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write into `out[:, claim]` its comparable claims' mean amount, one drawn amount, count and mass.

    A settled claim is comparable if it lasted longer than the open one's `age` and cost more than its
    `floor`. Its mass is its probability under the Kaplan-Meier curve. The longest ones also carry the mass of
    the claims that outlast all those seen.

    `settled` has a row for each settled claim, in the order of the tree's rows. A claim with fewer than
    `fewest` comparable ones in its leaf looks in the leaf's ancestors. With none at all, it keeps its floor.
    """
    for claim in range(len(leaves)):
        node = nodes[leaves[claim]]
        while True:
            count, total, moment = 0, 0.0, 0.0
            for row in range(node.start, node.stop):
                longer, dearer = settled[row, _DURATION] > age[claim], settled[row, _AMOUNT] > floor[claim]
                mass = (settled[row, _OUTLASTING_MASS] + settled[row, _MASS] * longer) * dearer
                count += longer & dearer
                total += mass
                moment += mass * settled[row, _AMOUNT]
            if count >= fewest or node.depth == 0:
                break
            node = nodes[node.parent]
        mean = drawn = moment / total if total else floor[claim]
        remaining = uniforms[claim] * total
        for row in range(node.start, node.stop):
            longer, dearer = settled[row, _DURATION] > age[claim], settled[row, _AMOUNT] > floor[claim]
            remaining -= (settled[row, _OUTLASTING_MASS] + settled[row, _MASS] * longer) * dearer
            if remaining < 0:
                drawn = settled[row, _AMOUNT]
                break
        out[0, claim], out[1, claim], out[2, claim], out[3, claim] = mean, drawn, count, total


def read_claim_amounts(table: Table, amount: str, paid: str | None, settled: np.ndarray) -> np.ndarray:
    """The final amount of each settled claim, and what has been paid so far on each open one."""
    final = table.numbers(amount, missing=True)
    so_far = table.numbers(paid, missing=True) if paid else final
    table.refuse(settled & np.isnan(final), amount, "is missing", "Give a settled claim its amount.")
    amounts = np.where(settled, final, np.where(np.isnan(so_far), 0.0, so_far))
    for rows, name in ((settled, amount), (~settled, paid or amount)):
        bad = rows & ((amounts < 0) | np.isinf(amounts))
        table.refuse(bad, name, "is negative or infinite", "Give amounts before recoveries.")
    return amounts
