"""Draw times to the event, and their causes, for each row."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import pydantic

from survflow._errors import ExtrapolationWarning, InputError, warn
from survflow.cli._inputs import load_model
from survflow.cli._job import writes_results
from survflow.cli._output import Result
from survflow.cli._predicting import BLOCK_ROWS, Predictions, refuse_clashes
from survflow.cli._prediction_options import PredictionOptions

if TYPE_CHECKING:
    import pandas as pd

    from survflow.cli._pieces import Piece
    from survflow.multistate import MultiState

_BLOCK_DRAWS = 1 << 19


class Options(PredictionOptions):
    n: int = pydantic.Field(100, gt=0, le=100_000_000)
    """Draws for each row, up to 100 million."""
    seed: pydantic.NonNegativeInt = 0
    """The seed of the draws."""
    horizon: pydantic.PositiveFloat | None = None
    """Censor the draws at this time, and add the column `event`. A model of states needs it."""


def run(options: Options) -> Result:
    model = load_model(options.model, states=True)
    if hasattr(model, "predict_process"):
        return _of_states(options, model) if writes_results() else Result(None)
    predictions = Predictions(options, model)
    refuse_clashes(predictions.source.id_names, ["draw", "time", "event", "cause"])
    rows = len(predictions)
    summary = {"rows": rows, "n": options.n, "seed": options.seed, "out": options.out}
    text = f"Wrote {rows * options.n:,} draws to {options.out}." if options.out else ""
    return predictions.result(summary, text, _blocks(predictions, options), rows * options.n)


def _of_states(options: Options, model: MultiState) -> Result:
    from survflow.cli._processes import Futures

    if options.horizon is None:
        raise InputError("A history may go on for ever. Give --horizon, the time at which to cut it off.")
    futures = Futures(options, model)
    blocks, histories = (
        futures.samples(options.n, options.horizon, options.seed),
        len(futures.today) * options.n,
    )
    summary = {"rows": len(futures.today), "n": options.n, "seed": options.seed, "out": options.out}
    text = f"Wrote {histories:,} histories to {options.out}." if options.out else ""
    return Result(summary, text, itertools.chain([next(blocks)], blocks), rows=histories)


def _blocks(predictions: Predictions, options: Options) -> Iterator[pd.DataFrame]:
    """A line for each draw, in blocks, so that memory does not grow with the output."""
    import numpy as np
    import pandas as pd

    from survflow.runtime import row_slices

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
            "extrapolated; inf means never. --horizon censors them.",
            ExtrapolationWarning,
        )


def _repeat(values: pd.Series, count: int) -> pd.Categorical:
    return values.astype("category").array.repeat(count)
