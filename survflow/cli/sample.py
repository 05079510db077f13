"""Draw times to the event, and their causes, for each row."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pydantic

from survflow._errors import ExtrapolationWarning, warn
from survflow.cli._output import Result
from survflow.cli._predicting import PredictionOptions, Predictions, refuse_clashes

if TYPE_CHECKING:
    import pandas as pd

_BLOCK_DRAWS = 1 << 19


class Options(PredictionOptions):
    n: pydantic.PositiveInt = 100
    """Draws for each row."""
    seed: pydantic.NonNegativeInt = 0
    """The seed of the draws."""
    horizon: pydantic.PositiveFloat | None = None
    """Censor the draws at this time, and add the column `event`."""


def run(options: Options) -> Result:
    predictions = Predictions(options)
    ids = predictions.ids
    refuse_clashes(ids, ["draw", "time", "event", "cause"])
    if not options.id:
        ids["row"] = range(1, len(ids) + 1)
    summary = {"rows": len(ids), "n": options.n, "seed": options.seed, "out": options.out}
    text = f"Wrote {len(ids) * options.n:,} draws to {options.out}." if options.out else ""
    return Result(summary, text, _blocks(predictions, options))


def _blocks(predictions: Predictions, options: Options) -> Iterator[pd.DataFrame]:
    """A line for each draw, in blocks, so that memory does not grow with the output."""
    import numpy as np
    import pandas as pd

    from survflow.runtime import row_slices

    ids, seeds, beyond = predictions.ids, np.random.default_rng(options.seed), 0
    for rows, part in predictions.blocks(_BLOCK_DRAWS // options.n):
        for draws in row_slices(options.n, _BLOCK_DRAWS):
            count = draws.stop - draws.start
            times, causes = part.sample_with_cause(count, seeds)
            happened = np.isfinite(times) & (times <= (options.horizon or np.inf))
            times = np.minimum(times, options.horizon or np.inf)
            beyond += int(np.sum(times > part.follow_up[:, None]))
            block = {name: _repeat(values.iloc[rows], count) for name, values in ids.items()}
            block["draw"] = np.tile(np.arange(draws.start, draws.stop) + 1, len(part))
            block["time"] = times.ravel()
            if options.horizon:
                block["event"] = happened.ravel().astype(np.int8)
            if part.causes:
                codes = np.select(
                    [happened & (causes == c) for c in part.causes], range(len(part.causes)), -1
                )
                block["cause"] = pd.Categorical.from_codes(codes.ravel(), [str(c) for c in part.causes])
            yield pd.DataFrame(block)
    if beyond:
        warn(
            f"{beyond:,} of {len(ids) * options.n:,} draws lie beyond the follow-up, and are extrapolated; "
            "inf means never. --horizon censors them.",
            ExtrapolationWarning,
        )


def _repeat(values: pd.Series, count: int) -> pd.Categorical:
    return values.astype("category").array.repeat(count)
