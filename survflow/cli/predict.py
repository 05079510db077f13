"""Predict each row's survival curve and median time."""

from __future__ import annotations

import math
from typing import Annotated

import pydantic

from survflow._errors import ExtrapolationWarning, warn
from survflow.cli._output import Result
from survflow.cli._predicting import PredictionOptions, read_distribution, refuse_clashes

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

    distribution, ids = read_distribution(options)
    follow_up = distribution.follow_up
    times = list(dict.fromkeys(options.times)) or _round_times(float(follow_up.max()))
    if beyond := int((follow_up < max(times)).sum()):
        warn(
            f"Times after {follow_up.min():g} lie beyond the follow-up for {beyond} of {len(ids)} rows, "
            "and the curves there are extrapolated.",
            ExtrapolationWarning,
        )
    curves = {"survival": distribution.survival(times)}
    curves |= {f"incidence_{cause}": distribution.incidence(times, cause) for cause in distribution.causes}
    columns = {
        f"{kind}_{_name(t)}": curve[:, j] for kind, curve in curves.items() for j, t in enumerate(times)
    }
    names = ["median", *(f"quantile_{_name(prob)}" for prob in options.quantiles)]
    quantiles = distribution.quantile([0.5, *options.quantiles])
    # Subtracting an age leaves 32.99999999999994 for 33.
    quantiles = np.where(np.isclose(quantiles, quantiles.round(), 1e-12, 0), quantiles.round(), quantiles)
    columns |= dict(zip(names, quantiles.T, strict=True))
    columns |= {f"mean_{_name(horizon)}": distribution.mean(horizon) for horizon in options.mean}
    refuse_clashes(ids, columns)
    table = pd.concat([ids, pd.DataFrame(columns)], axis=1)
    summary = {"rows": len(table), "times": times, "columns": list(table.columns), "out": options.out}
    return Result(summary, f"Wrote {len(table):,} rows to {options.out}." if options.out else "", table)


def _name(value: float) -> str:
    return repr(value).removesuffix(".0")


def _round_times(end: float) -> list[float]:
    """Two to five multiples of 1, 2 or 5 times a power of ten, up to `end`."""
    if not 0 < end < math.inf:
        return [1.0]
    power = math.floor(math.log10(end / 2))
    digit = max(digit for digit in (1, 2, 5) if digit == 1 or digit * 10.0**power <= end / 2)
    return [time for k in range(1, 6) if (time := float(f"{k * digit}e{power}")) <= end]
