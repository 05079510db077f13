"""Draws of each subject's time and cause, or of its whole history, as rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survflow._errors import ExtrapolationWarning, InputError, option, warn
from survflow.batch._blocks import BLOCK_ROWS, Output, Predictions, refuse_clashes
from survflow.batch._fields import SampleFields
from survflow.batch._pieces import Piece, Source
from survflow.core import SurvivalModel
from survflow.runtime import row_slices

if TYPE_CHECKING:  # It imports the flow, which a Cox model's predictions should not wait for.
    from survflow.multistate import MultiState

_BLOCK_DRAWS = 1 << 19


def samples_for(
    options: SampleFields, model: SurvivalModel | MultiState, source: Source, process: tuple[int, int]
) -> Output:
    if not isinstance(model, SurvivalModel):
        from survflow.batch._histories import Futures

        if options.horizon is None:
            raise InputError(
                f"A history may go on for ever. Give {option('horizon')}, the time at which to cut it off."
            )
        futures = Futures(options, model, source)
        return Output(
            futures.samples(options.n, options.horizon, options.seed), len(futures.today), futures.note
        )
    predictions = Predictions(options, model, source, process)
    refuse_clashes(predictions.source.id_names, ["draw", "time", "event", "cause"])
    return Output(_blocks(predictions, options), len(predictions), predictions.note)


def _blocks(predictions: Predictions, options: SampleFields) -> Iterator[pd.DataFrame]:
    """A line for each draw, in blocks, so that memory does not grow with the output."""
    size = min(max(_BLOCK_DRAWS // options.n, 1), BLOCK_ROWS)
    stretches = list(row_slices(options.n, _BLOCK_DRAWS))  # of one row's draws

    def sample(piece: Piece, task: int) -> pd.DataFrame:
        """Each task has a seed of its own, so that it draws alike in any process."""
        distribution, draws = piece.distribution(), stretches[task % len(stretches)]
        count, first = draws.stop - draws.start, task // len(stretches) * size
        times, causes = distribution.sample_with_cause(count, np.random.default_rng([options.seed, task]))
        happened = np.isfinite(times) & (times <= (options.horizon or np.inf))
        times = np.minimum(times, options.horizon or np.inf)
        piece.notes["late draws"] += int(np.sum(times > distribution.follow_up[:, None]))
        ids = piece.ids if options.id else pd.DataFrame({"row": np.arange(len(piece)) + first + 1})
        block = {name: _repeat(values, count) for name, values in ids.items()}
        block["draw"] = np.tile(np.arange(draws.start, draws.stop) + 1, len(piece))
        block["time"] = times.ravel()
        if options.horizon:
            block["event"] = happened.ravel().astype(np.int8)
        if labels := distribution.causes:
            codes = np.select([happened & (causes == label) for label in labels], range(len(labels)), -1)
            block["cause"] = pd.Categorical.from_codes(codes.ravel(), [str(label) for label in labels])
        return pd.DataFrame(block)

    yield from predictions.blocks(sample, size, len(stretches))
    if beyond := predictions.notes["late draws"]:
        warn(
            f"{beyond:,} of {len(predictions) * options.n:,} draws lie beyond the follow-up, and are "
            f"extrapolated; inf means never. {option('horizon')} censors them.",
            ExtrapolationWarning,
        )


def _repeat(values: pd.Series, count: int) -> pd.Categorical:
    return values.astype("category").array.repeat(count)
