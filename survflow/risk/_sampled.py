"""Sampled paths of the economy as one scenario: the shocks of their mean, and each path's own beside them."""

from __future__ import annotations

import bisect
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from survflow._errors import InputError
from survflow.risk._drivers import LGD_SHOCKS, SHOCKS, Driver
from survflow.risk._scenario import Scenario, path_of, reversion_shares
from survflow.scenarios import ScenarioPaths

SAMPLED = "sampled"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledScenario(Scenario):
    paths: ScenarioPaths
    series: tuple[str, ...]  # those that drive something
    # By shock and covariate, each path's difference from the mean's value, or for "scale" its ratio to it.
    departures: Mapping[tuple[str, str], np.ndarray]  # (paths, times)
    beside: Mapping[str, pd.DataFrame]  # the dated tables that were read with the paths, to set among them

    @classmethod
    def around(
        cls,
        mean: Scenario,
        paths: ScenarioPaths,
        drivers: Sequence[Driver],
        months: int,
        beside: Mapping[str, pd.DataFrame],
    ) -> SampledScenario:
        """`mean` is the scenario of the `mean_table`, from its start. A period has so many `months`."""
        departures = {}
        for driver in drivers:
            values = paths.values[:, :, paths.columns.index(driver.column)]
            if "growth" not in driver.kind:
                factor = driver.factor * (driver.percent if driver.column in paths._history.percent else 1)
                own, level = (values - values.mean(axis=0)) * factor, 0.0
            elif values.min() > 0:
                own, level = (values / values.mean(axis=0)) ** (1 if driver.kind == "growth" else -1), 1.0
            else:
                raise InputError(
                    f"{driver.column!r} is not positive on every path, so it has no {driver.kind}."
                )
            period = (np.array(mean.times).astype(int) - driver.lag_months) // months  # before 0, the history
            found = np.where(period >= 0, own[:, period.clip(0, own.shape[1] - 1)], level)
            departures[SHOCKS[driver.kind], driver.covariate] = found
        settings = {field.name: getattr(mean, field.name) for field in dataclasses.fields(mean)}
        series = tuple(dict.fromkeys(driver.column for driver in drivers))
        return cls(**settings, paths=paths, series=series, departures=departures, beside=beside)

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: {self.describe()}>"

    def describe(self) -> str:
        return f"{len(self.paths):,} sampled paths, whose mean is: {super().describe()}"

    def on_paths(self, key: str, name: str, value: float, time: float, paths: np.ndarray) -> np.ndarray:
        """The shock of each of `paths` at `time`, where the mean's is `value`."""
        own = self.departures[key, name][paths, bisect.bisect_right(self.times, time) - 1]
        return value * own if key == "scale" else value + own

    def single(self, path: int, name: str, weight: float | None = None) -> Scenario:
        """One path as an ordinary scenario."""
        settings = {field.name: getattr(self, field.name) for field in dataclasses.fields(Scenario)}
        settings |= {key: {} for key in LGD_SHOCKS} | {"name": name, "weight": weight, "baseline": False}
        for key, covariate in self.departures:
            means = getattr(self, LGD_SHOCKS[key]) if covariate == "lgd" else getattr(self, key)[covariate]
            pairs = zip(path_of(means), self.times, strict=True)
            values = np.concatenate(
                [self.on_paths(key, covariate, *pair, np.array([path])) for pair in pairs]
            )
            if covariate == "lgd":
                limits = {"set": (0, 1), "shift": (-1, 1), "scale": (0, None)}[key]
                settings[LGD_SHOCKS[key]] = values.clip(*limits).tolist()
            else:
                settings[key][covariate] = values.tolist()
        return Scenario(**settings)

    def _reverted(self, start: float, end: float) -> Scenario:
        left, departures = 1 - reversion_shares(start, end), {}
        for (key, name), own in self.departures.items():
            stays = key == "scale" or (key, name) == ("set", "lgd")
            departures[key, name] = np.c_[own, own[:, -1:] * (left**0 if stays else left)]
        return dataclasses.replace(super()._reverted(start, end), departures=departures)  # type: ignore[call-arg]


def mean_table(paths: ScenarioPaths) -> pd.DataFrame:
    """The history and then the paths' mean, as one dated table of scenarios."""
    mean = pd.DataFrame(paths.values.mean(axis=0), pd.Index(paths.dates, name="Date"), paths.columns)
    parts = {"Actual": paths.history, SAMPLED: mean}
    return paths._history.signed(pd.concat(parts, names=["Scenario Name"]).reset_index())


def dated_table(paths: ScenarioPaths, chosen: pd.DataFrame) -> pd.DataFrame:
    """The same for some paths, from their "scenario", "path" and "weight"."""
    parts = {"Actual": paths.history}
    for name, path, weight in chosen[["scenario", "path", "weight"]].itertuples(index=False):
        parts[name] = paths[path - 1].to_frame().drop(columns="Path").set_index("Date").assign(Weight=weight)
    return paths._history.signed(pd.concat(parts, names=["Scenario Name"]).reset_index())
