"""The paths in some scenarios, as a table to draw."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survflow.risk._scenario import Scenario, Shock, path_of

_LABELS = ("{}", "{}, as a multiple of today's", "the change in {}")
_UNCHANGED = (np.nan, 1.0, 0.0)


def scenario_paths(scenarios: Sequence[Scenario], year: float | None) -> pd.DataFrame:
    """Each `value` of a `variable` under a `scenario`, and the model's `time` from which it holds.

    It has the variables that follow a path in at least one scenario.
    """
    rows = []
    for scenario in scenarios:
        for number, shock in enumerate(scenario._in_unit(year)._parts):
            name = f"{scenario.name}, shock {number}" if number and shock.where else scenario.name
            for variable, times, values, before in _paths(shock):
                if not any(isinstance(value, str) for value in values):
                    steps = [(0.0, before)] * (times[0] > 0) + list(zip(times, values, strict=False))
                    rows += [(variable, scenario.name, name, time, float(value)) for time, value in steps]
    table = pd.DataFrame(rows, columns=["variable", "scenario", "label", "time", "value"])
    return table[table["variable"].isin(table.loc[table["time"] > 0, "variable"])]


def _paths(shock: Shock) -> Iterator[tuple[str, Sequence[float], list[Any], float]]:
    """Each variable, its times and values, and its value before the first time."""
    kinds = zip((shock.set, shock.scale, shock.shift), shock._lgds, _LABELS, _UNCHANGED, strict=True)
    for covariates, lgd, label, before in kinds:
        for name, path in covariates.items():
            yield label.format(name), shock.times, path_of(path), before
        if lgd is not None:
            yield (
                label.format("loss given default"),
                shock.times if np.ndim(lgd) else (0.0,),
                path_of(lgd),
                before,
            )
    for cause, path in shock._hazards.items():
        yield f"the multiplier of the {cause or 'default'} hazard", shock.times, path_of(path), 1.0
