"""Predict each row's survival curve and median time."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, Annotated, Any

import pydantic

from survflow._errors import ExtrapolationWarning, warn
from survflow.cli._output import Result
from survflow.cli._predicting import PredictionOptions, Predictions, refuse_clashes

if TYPE_CHECKING:
    from survflow.core import Distribution

Time = Annotated[float, pydantic.Field(ge=0)]


class Options(PredictionOptions):
    times: tuple[Time, ...] = ()
    """The times at which to give the curves. By default, a few round ones within the follow-up."""
    quantiles: tuple[Annotated[float, pydantic.Field(gt=0, lt=1)], ...] = ()
    """Probabilities whose quantiles to give, besides the median."""
    mean: tuple[Time, ...] = ()
    """Horizons up to which to give the mean time; inf for the whole mean."""


def run(options: Options) -> Result:
    import numpy as np
    import pandas as pd

    predictions, times = Predictions(options), list(dict.fromkeys(options.times))
    ids, blocks, follow_up = predictions.ids, [], np.empty(len(predictions))
    times = times or _round_times(predictions.follow_up)
    for rows, distribution in predictions.blocks():
        follow_up[rows] = distribution.follow_up
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExtrapolationWarning)  # told below, once for all blocks
            blocks.append(_columns(distribution, times, options))
    columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    if beyond := int(np.sum(follow_up < max([*times, *options.mean]))):
        warn(
            f"The times asked for go beyond the follow-up for {beyond} of {len(ids)} rows, "
            "and are extrapolated.",
            ExtrapolationWarning,
        )
    latest = np.max([columns[name] for name in _quantile_names(options)], axis=0)
    if beyond := int(np.sum(latest > follow_up)):
        warn(
            f"Quantiles of {beyond} of {len(ids)} rows lie beyond the follow-up, and are extrapolated."
            + (" inf means never." if np.isinf(latest).any() else ""),
            ExtrapolationWarning,
        )
    refuse_clashes(ids, columns)
    table = pd.concat([ids, pd.DataFrame(columns)], axis=1)
    summary = {"rows": len(table), "times": times, "columns": list(table.columns), "out": options.out}
    return Result(summary, f"Wrote {len(table):,} rows to {options.out}." if options.out else "", table)


def _columns(distribution: Distribution, times: list[float], options: Options) -> dict[str, Any]:
    import numpy as np

    curves = {"survival": distribution.survival(times)}
    curves |= {f"incidence_{cause}": distribution.incidence(times, cause) for cause in distribution.causes}
    columns = {
        f"{kind}_{_name(t)}": curve[:, j] for kind, curve in curves.items() for j, t in enumerate(times)
    }
    quantiles = distribution.quantile([0.5, *options.quantiles])
    # Subtracting an age leaves 32.99999999999994 for 33.
    quantiles = np.where(np.isclose(quantiles, quantiles.round(), 1e-12, 0), quantiles.round(), quantiles)
    columns |= dict(zip(_quantile_names(options), quantiles.T, strict=True))
    return columns | {f"mean_{_name(horizon)}": distribution.mean(horizon) for horizon in options.mean}


def _quantile_names(options: Options) -> list[str]:
    return ["median", *(f"quantile_{_name(prob)}" for prob in options.quantiles)]


def _name(value: float) -> str:
    return repr(value).removesuffix(".0")


def _round_times(end: float) -> list[float]:
    """Two to five multiples of 1, 2 or 5 times a power of ten, up to `end`."""
    if not 0 < end < math.inf:
        return [1.0]
    power = math.floor(math.log10(end / 2))
    digit = max(digit for digit in (1, 2, 5) if digit == 1 or digit * 10.0**power <= end / 2)
    return [time for k in range(1, 6) if (time := float(f"{k * digit}e{power}")) <= end]
