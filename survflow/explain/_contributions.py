"""Each column's share in a row's risk."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import comb

from survflow._errors import InputError
from survflow.core import AnyModel
from survflow.data import Cause, Covariates, Seed, as_seed, check_integer, check_number
from survflow.explain._probe import Probe
from survflow.runtime import row_slices

# Predictions to spend by default: on all rows together, and at least and at most on one row.
_ALL_EVALUATIONS, _FEWEST, _MOST = 1 << 21, 1 << 8, 1 << 17
_BLOCK_CELLS, _BLOCK_ROWS = 1 << 21, 1 << 16
_NOTHING = 1e-6  # a contribution below this share of the risk is rounding
_LEAST_PAIRS = 8
_CALIBRATION = 1 << 19  # the most predictions to spend on `calibrate`


@dataclasses.dataclass(frozen=True, repr=False)
class Contributions:
    """For each row, `baseline + values.sum(axis=1)` is its `risk`.

    Attributes:
        values: (rows, columns), with the index of X. Positive ones raise the risk.
        errors: The standard error that sampling leaves in each value; 0 where they are exact.
        baseline: The mean risk of the background.
        risk: Each row's chance of the event by `time`.
        rows: The covariates that were explained.
    """

    values: pd.DataFrame
    errors: pd.DataFrame
    baseline: float
    risk: pd.Series
    rows: pd.DataFrame
    time: float
    cause: Cause

    def reasons(self, n: int = 4) -> pd.DataFrame:
        """Reason codes: for each row, the names of up to `n` columns that raise its risk, the largest first.

        Args:
            n: The most reasons for a row, up to 100.

        Returns:
            The columns `reason_1` to `reason_n`, with "" where a row has fewer.
        """
        values, names = self.values.to_numpy(), self.values.columns.to_numpy(object)
        order = np.argsort(-values, axis=1, kind="stable")[:, : check_integer(n, "n", most=100)]
        raises = np.take_along_axis(values, order, axis=1) > _NOTHING * self.risk.to_numpy()[:, None]
        found = np.full((len(values), n), "", object)
        found[:, : order.shape[1]] = np.where(raises, names[order], "")
        return pd.DataFrame(found, self.values.index, [f"reason_{k + 1}" for k in range(n)])

    def __repr__(self) -> str:
        heading = f"Contributions to the risk by time {self.time:g}, from a baseline of {self.baseline:.4g}:"
        return f"{heading}\n{pd.concat([self.values, self.risk], axis=1)!r}"


def contributions(
    model: AnyModel,
    X: Covariates,
    time: float,
    *,
    background: Covariates | None = None,
    cause: Cause = None,
    age: str | None = None,
    evaluations: int | None = None,
    seed: Seed = 0,
) -> Contributions:
    """Split each row's risk, less that of the background, among its columns: their Shapley values.

    A column's value is the mean change in risk when it goes from a background row's value to the row's own,
    over all orders in which the columns could do so. A categorical column counts as one. The columns
    of a Cox model's strata change together, since only some combinations exist, and share their value.

    Args:
        model: A fitted survival model, or a pipeline or a search that ends in one.
        X: The rows to explain, (rows, columns).
        time: The risk is the chance of the event by this time.
        background: The rows to compare with, such as the training table. By default `X` itself, or for a
            single row the training data's means and commonest levels.
        cause: Explain the incidence of this competing cause. By default, that of any.
        age: The column of `X` with the times already survived, from which time then counts. By default, that
            of the panel that the model was fitted on, if `X` has it.
        evaluations: The most predictions to spend on a row. Values are exact if 2 ** columns times the
            background's rows fit in it, and sampled otherwise. By default 2 million are shared among the
            rows, from 256 to 131,072 each.
        seed: Decides that sampling.

    Returns:
        The `values`, which add up from the `baseline` to each row's `risk`, and their `reasons()`.

    Example:
        >>> found = contributions(model, applicants, 12, background=book)
        >>> found.reasons(3)
    """
    probe, time = Probe(model, X, cause, age), check_number(time, "time")
    rows = probe.frame
    player = pd.factorize(rows.columns.where(~rows.columns.isin(probe.strata), "".join(probe.strata[:1])))[0]
    width, shares = int(player.max()) + 1, np.bincount(player)[player]
    risk = probe.real(rows, time).incidence([time], cause, warn=False)[:, 0]
    if background is None and len(rows) > 1:
        others, other_risks = rows, risk
    else:
        others = _typical_row(probe) if background is None else probe.aligned(background, "background")
        other_risks = probe.real(others).incidence([time], cause, warn=False)[:, 0]
    if evaluations is None:
        evaluations = int(np.clip(_ALL_EVALUATIONS // len(rows), _FEWEST, _MOST))
    design: EverySubset | RandomOrders
    if len(others) << width <= check_integer(evaluations, "evaluations"):
        design = EverySubset(width, len(others))
    else:
        design = RandomOrders(width, other_risks, evaluations, as_seed(seed))

    pool = {name: _end_to_end(rows[name], others[name]) for name in rows.columns}
    size = max(min(_BLOCK_CELLS // width, _BLOCK_ROWS), 1)

    def risks_of(places: np.ndarray) -> np.ndarray:
        """The risk of each of the design's mixtures, for the rows at these places in the pool."""
        risks = np.empty(len(places) * design.size)
        for part in row_slices(len(risks), size):
            row, number = np.divmod(np.arange(part.start, part.stop), design.size)
            own, other = design.mixtures(number)
            picks = np.where(own.T[player], places[row], len(rows) + other)
            mixed = pd.DataFrame(
                {name: pool[name].take(pick) for name, pick in zip(pool, picks, strict=True)}
            )
            risks[part] = probe.made_up(mixed).incidence([time], cause, warn=False)[:, 0]
        return risks.reshape(len(places), design.size)

    if isinstance(design, RandomOrders):
        design.calibrate(lambda some: risks_of(len(rows) + some))
    values, errors = np.empty((2, len(rows), width))
    for block in row_slices(len(rows), size // design.size):
        values[block], errors[block] = design.values(risks_of(np.arange(block.start, block.stop)))
    return Contributions(
        values=pd.DataFrame(values[:, player] / shares, rows.index, rows.columns),
        errors=pd.DataFrame(errors[:, player] / shares, rows.index, rows.columns),
        baseline=float(other_risks.mean()),
        risk=pd.Series(risk, rows.index, name="risk"),
        rows=rows,
        time=time,
        cause=cause,
    )


def _end_to_end(first: pd.Series, second: pd.Series) -> Any:
    """One array of both. Unlike types, such as booleans and a mean, are joined value by value."""
    if first.dtype != second.dtype and not (first.dtype.kind in "iuf" and second.dtype.kind in "iuf"):
        return pd.Series([*first, *second]).array
    return pd.concat([first, second]).array


def _typical_row(probe: Probe) -> pd.DataFrame:
    """The training data's mean of each numeric column, and commonest level of each other one."""
    model = getattr(probe.model, "unconditioned", probe.model)
    formula = getattr(model, "formula_", None)
    encoder = formula.encoder if formula else getattr(model, "encoder_", None)
    if encoder is None or encoder.schema.names != getattr(model, "schema_", probe.schema).names:
        raise InputError(
            f"One row has nothing to be compared with, and this {type(probe.model).__name__} keeps no "
            "typical row. Pass background=, such as the training table."
        )
    # A flow keeps a column of many levels as one code: 1 for the commonest level, and 0 for an unseen one.
    codes = dict(zip(encoder.coded.names, encoder.codes, strict=True)) if hasattr(encoder, "codes") else {}
    row = probe.frame.iloc[0].to_dict()  # its age stays its own
    for j, column in enumerate(encoder.schema.columns):
        means = encoder.center[encoder.source == j]
        if column.levels and column.name in codes:
            ranks = codes[column.name][: len(column.levels)]
            row[column.name] = column.levels[np.where(ranks > 0, ranks, np.inf).argmin()]
        elif column.levels:
            shares = means[: len(column.levels) - encoder.drop_first]
            shares = np.r_[1 - shares.sum(), shares] if encoder.drop_first else shares
            row[column.name] = column.levels[shares.argmax()]
        else:
            row[column.name] = means[0]
    return pd.DataFrame([row])


# A mixture takes some columns from the row and the others from one background row. Mixtures are numbered, so
# that any stretch of them can be built without holding them all.
class EverySubset:
    """Each subset of the columns with each background row, which is exact."""

    def __init__(self, columns: int, background: int) -> None:
        self.size, self._background = background << columns, background
        self._subsets = np.arange(1 << columns)[:, None] >> np.arange(columns) & 1 == 1
        others = self._subsets.sum(axis=1, keepdims=True) - self._subsets
        self._weights = np.where(self._subsets, 1, -1) / (columns * comb(columns - 1, others))

    def mixtures(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which columns come from the row, (mixtures, columns), and which background row gives the rest."""
        return self._subsets[numbers // self._background], numbers % self._background

    def values(self, risks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (rows, mixtures) to the Shapley values and their standard errors, each (rows, columns)."""
        worth = risks.reshape(len(risks), -1, self._background).mean(axis=2)
        values = (worth - worth[:, :1]) @ self._weights
        return values, np.zeros(values.shape)


class RandomOrders:
    """Sampled Shapley values, from "walks" that turn a background row into the row a column at a time.

    Walks come in pairs: a random order of the columns and its reverse. Together the two are exact for effects
    that involve at most two columns.
    """

    def __init__(self, columns: int, background_risks: np.ndarray, evaluations: int, seed: int) -> None:
        generator, count = np.random.default_rng(seed), len(background_risks)
        pairs = max(evaluations // (2 * columns + 2), _LEAST_PAIRS)
        pairs -= pairs % count if pairs > count else 0
        self._risks, self._origins = background_risks, _evenly(background_risks, pairs)
        ranks = generator.permuted(np.tile(np.arange(columns), (pairs, 1)), axis=1)
        self._ranks = np.stack([ranks, columns - 1 - ranks], axis=1).reshape(-1, columns)
        self.size = 2 * pairs * (columns + 1)
        self._offsets, self._offset_variance = np.zeros((pairs, columns)), np.zeros(columns)

    def mixtures(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        walk, step = np.divmod(numbers, self._ranks.shape[1] + 1)
        return self._ranks[walk] < step[:, None], self._origins[walk // 2]

    def calibrate(self, risks_of: Callable[[np.ndarray], np.ndarray]) -> None:
        """Estimate each walk's bias, so that `values` can subtract it.

        The contributions of the background's own rows average 0. So whatever a walk gives on average to many
        background rows is a bias of that walk, which it would add to every row that is explained. `risks_of`
        evaluates the walks to the background rows at given positions.
        """
        count, pairs = min(len(self._risks), _CALIBRATION // self.size), len(self._origins)
        if count > pairs:
            gains = self._gains(risks_of(_evenly(self._risks, count)))
            self._offsets = gains.mean(axis=0)
            self._offset_variance = gains.mean(axis=1).var(axis=0) * (1 / count - 1 / len(self._risks))

    def values(self, risks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gains, starts = self._gains(risks), self._risks[self._origins]
        # The walks start from a sample, so they miss the background's mean risk by a little. That is shared
        # among the columns as their gains move with the starting risk, and the values then add up exactly.
        spread, shares = starts - starts.mean(), np.full((len(risks), gains.shape[2]), 1 / gains.shape[2])
        if spread.std() > 1e-9 * starts.mean():
            shares = -np.einsum("rpc,p->rc", gains, spread) / (spread @ spread)
        missed = starts + self._offsets.sum(axis=1) - self._risks.mean()
        gains += shares[:, None] * missed[:, None] - self._offsets
        return gains.mean(axis=1), np.sqrt(gains.var(axis=1, ddof=2) / len(starts) + self._offset_variance)

    def _gains(self, risks: np.ndarray) -> np.ndarray:
        """What each column adds to the risk in each pair of walks: (rows, pairs, columns)."""
        walks = risks.reshape(len(risks), len(self._ranks), -1)
        gains = np.take_along_axis(np.diff(walks, axis=2), self._ranks[None], axis=2)
        return (gains[:, 0::2] + gains[:, 1::2]) / 2


def _evenly(risks: np.ndarray, count: int) -> np.ndarray:
    """Rows at even steps in order of risk, so that a few stand for all."""
    return np.argsort(risks, kind="stable")[(2 * np.arange(count) + 1) * len(risks) // (2 * count)]
