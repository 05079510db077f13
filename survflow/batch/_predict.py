"""Each subject's curves, quantiles and means, as columns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survflow._errors import ExtrapolationWarning, InputError, option, unchecked, warn
from survflow.batch._blocks import BLOCK_ROWS, Output, Predictions, refuse_clashes
from survflow.batch._fields import PredictFields
from survflow.batch._pieces import Piece, Source
from survflow.core import Distribution, SurvivalModel
from survflow.data import Cause
from survflow.runtime import row_slices

if TYPE_CHECKING:  # It imports the flow, which a Cox model's predictions should not wait for.
    from survflow.multistate import MultiState

_FEWEST_PIECES, _MOST_PIECE_ROWS = 64, 1 << 16  # enough for every card, and each worth a row group of Parquet
_POSTERIOR_ROWS = 512  # all the draws of these are held at once


def predictions_for(
    options: PredictFields, model: SurvivalModel | MultiState, source: Source, process: tuple[int, int]
) -> Output:
    """By default, at times within the longest that the training data speak for any of the rows."""
    times = list(dict.fromkeys(options.times))
    if not isinstance(model, SurvivalModel):
        from survflow.batch._histories import Futures
        from survflow.multistate import named_default

        options.refuse(["quantiles", "median"], "with a model of states")
        futures = Futures(options, model, source)
        times = times or _round_times(model.follow_up_ - futures.today["age_today"].min())
        table = futures.predictions(
            times, options.incidence or named_default(model), options.mean, options.band
        )
        return Output(iter([table]), len(table), futures.note, times)
    predictions = Predictions(options, model, source, process)
    if options.band and not hasattr(model, "credible_band"):
        raise InputError(
            f"A {type(model).__name__} has no credible bands. Leave out {option('band')}, or fit a flow, a "
            "Cox or a Weibull model."
        )
    times = times or _round_times(model.follow_up_ - predictions.source.least_age())
    return Output(_blocks(predictions, times, options), len(predictions), predictions.note, times)


def _blocks(predictions: Predictions, times: list[float], options: PredictFields) -> Iterator[pd.DataFrame]:
    # Larger blocks are faster, unless a flow must keep each row's whole curve in order to search it.
    size = BLOCK_ROWS * (1 if _quantiles(options) or options.mean else 4)

    def predict(piece: Piece, _: int) -> pd.DataFrame:
        blocks = [_columns(piece[rows], times, options) for rows in row_slices(len(piece), size)]
        columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        refuse_clashes(predictions.source.id_names, columns)
        return pd.concat([piece.ids, pd.DataFrame(columns)], axis=1)

    rows, notes = len(predictions), predictions.notes
    blocks_a_piece = max(min(rows // _FEWEST_PIECES, _MOST_PIECE_ROWS) // size, 1)
    yield from predictions.blocks(predict, blocks_a_piece * size)
    if notes["late times"]:
        warn(
            f"The times asked for go beyond the follow-up for {notes['late times']} of {rows} rows, "
            "and are extrapolated.",
            ExtrapolationWarning,
        )
    for cause in predictions.model.causes_ or (None,):
        if count := notes["no chance", cause]:
            warn(
                f"The chance of {'the event' if cause is None else repr(cause)} is exactly 0 for {count} of "
                f"{rows} rows, as the model saw none after the time already survived. A smooth model, such "
                "as Weibull or the flow, gives a chance there.",
                ExtrapolationWarning,
            )
    if notes["late quantiles"]:
        warn(
            f"Quantiles of {notes['late quantiles']} of {rows} rows lie beyond the follow-up, and are "
            f"extrapolated.{' inf means never.' if notes['never'] else ''}",
            ExtrapolationWarning,
        )


def _columns(block: Piece, times: list[float], options: PredictFields) -> dict[str, np.ndarray]:
    distribution = block.distribution()
    columns: dict[str, np.ndarray] = {}
    for cause in (None, *distribution.causes):
        curves = {"": _curve(distribution, times, cause)}
        if options.band:
            curves["_lower"], curves["_upper"] = _band(block, times, options.band, cause)
        kind = "survival" if cause is None else f"incidence_{cause}"
        for j, time in enumerate(times):
            columns |= {f"{kind}_{_name(time)}{end}": curve[:, j] for end, curve in curves.items()}
    probs = _quantiles(options)
    quantiles = (
        distribution.quantile(list(probs.values()), warn=False) if probs else np.zeros((len(block), 0))
    )
    # Subtracting an age leaves 32.99999999999994 for 33.
    quantiles = np.where(np.isclose(quantiles, quantiles.round(), 1e-12, 0), quantiles.round(), quantiles)
    columns |= dict(zip(probs, quantiles.T, strict=True))
    for cause in distribution.causes or (None,):
        beyond, flat = distribution.extrapolated([*times, *options.mean], cause)
        block.notes["no chance", cause] += int(flat.sum())
    block.notes["late times"] += int(beyond.sum())
    block.notes["late quantiles"] += int(np.sum(quantiles.max(axis=1, initial=0) > distribution.follow_up))
    block.notes["never"] += int(np.isinf(quantiles).any())
    return columns | {
        f"mean_{_name(horizon)}": distribution.mean(horizon, warn=False) for horizon in options.mean
    }


def _curve(distribution: Distribution, times: list[float], cause: Cause) -> np.ndarray:
    return (
        distribution.survival(times, warn=False)
        if cause is None
        else distribution.incidence(times, cause, warn=False)
    )


def _band(block: Piece, times: list[float], level: float, cause: Cause) -> tuple[np.ndarray, np.ndarray]:
    """With an age or a path, each draw of the posterior is conditioned before the quantiles are taken."""
    model, options = block.subjects.model, block.subjects.options
    if block.subjects.ages is None and not options.path:
        return unchecked(model.credible_band, block.X, times, level=level, cause=cause)
    bands = []
    for part in (block[rows] for rows in row_slices(len(block), _POSTERIOR_ROWS)):
        curves = [
            _curve(part.from_today(d), times, cause) for d in unchecked(model.posterior_distributions, part.X)
        ]
        bands.append(np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], axis=0))
    lower, upper = np.concatenate(bands, axis=1)
    return lower, upper


def _quantiles(options: PredictFields) -> dict[str, float]:
    """From each column's name to its probability."""
    named = {f"quantile_{_name(prob)}": prob for prob in options.quantiles}
    return {"median": 0.5, **named} if options.median else named


def _name(value: float) -> str:
    return repr(value).removesuffix(".0")


def _round_times(end: float) -> list[float]:
    """Two to five multiples of 1, 2 or 5 times a power of ten, up to `end`."""
    if not 0 < end < math.inf:
        return [1.0]
    power = math.floor(math.log10(end / 2))
    digit = max(digit for digit in (1, 2, 5) if digit == 1 or digit * 10.0**power <= end / 2)
    return [time for k in range(1, 6) if (time := float(f"{k * digit}e{power}")) <= end]
