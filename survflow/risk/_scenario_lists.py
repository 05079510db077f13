"""A list of scenarios: reading it, and settling its baseline and its weights."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, suggestion
from survflow.data import name_key
from survflow.risk._sampled import SampledScenario
from survflow.risk._scenario import Scenario, build_shock, path_of

BASELINE = "baseline"
Scenarios: TypeAlias = Scenario | Mapping[str, Any] | Iterable[Scenario | Mapping[str, Any]] | None


def scenarios_as_given(given: Any) -> list[Scenario]:
    """The scenarios as a list, in their own order. Dicts are read as a `Scenario`'s arguments."""
    scenarios: list[Scenario] = []
    for position, item in enumerate([] if given is None else path_of(given), start=1):
        try:
            if isinstance(item, Mapping) and "name" not in item:
                raise InputError("It has no name. Give it one.")
            scenario = build_shock(Scenario, item)
        except InputError as error:
            name = item.get("name", position) if isinstance(item, Mapping) else position
            raise InputError(f"Scenario {name!r}: {error}") from None
        if any(scenario.name == other.name for other in scenarios):
            raise InputError(f"The name {scenario.name!r} is taken by another scenario. Rename it.")
        scenarios.append(scenario)
    return scenarios


def parse_scenarios(given: Any, with_baseline: bool = True) -> list[Scenario]:
    """The scenarios, with any baseline first.

    Where none is the baseline, the unchanged book is put first if `with_baseline` or if there are no others.
    Sampled paths alone need none.
    """
    scenarios = scenarios_as_given(given)
    baselines = [scenario for scenario in scenarios if scenario.baseline]
    if len(baselines) > 1:
        raise InputError(f"Only one scenario can be the baseline, not {listing(s.name for s in baselines)}.")
    baselines = baselines or [scenario for scenario in scenarios if scenario.name == BASELINE]
    if not baselines:
        with_baseline &= not all(isinstance(scenario, SampledScenario) for scenario in scenarios)
        return [Scenario(BASELINE), *scenarios] if with_baseline or not scenarios else scenarios
    first = baselines[0]
    if with_baseline and not first.baseline and first.weight is None and first.describe() != "no change":
        raise InputError(
            f"The name {BASELINE!r} is taken by the unchanged book. Rename the scenario, or set its baseline "
            "to true to compare the others with it."
        )
    return [first, *(scenario for scenario in scenarios if scenario is not first)]


def scenario_weights(scenarios: Sequence[Scenario]) -> np.ndarray | None:
    """Each scenario's weight, or None if none has one. The unchanged book may lack one, and gets 0."""
    if all(scenario.weight is None for scenario in scenarios):
        return None
    if bare := [s.name for s in scenarios if s.weight is None and s.name != BASELINE]:
        raise InputError(
            f"Some scenarios have a weight, but not {listing(bare)}. Give each one; it may be 0."
        )
    weights = np.array([scenario.weight or 0.0 for scenario in scenarios], float)
    if abs(weights.sum() - 1) > 1e-6:
        raise InputError(
            f"The scenarios' weights add up to {weights.sum():.7g}, not 1. Correct them, or give the rest to "
            f"the unchanged book: a scenario named {BASELINE!r} with only a weight."
        )
    return weights / weights.sum()


def marked(
    scenarios: Sequence[Scenario], baseline: str | None, weights: Mapping[str, float] | Sequence[float] | None
) -> list[Scenario]:
    """With the named scenario as the baseline, and with weights given by name or in order."""
    names, changes = [scenario.name for scenario in scenarios], [dict[str, Any]() for _ in scenarios]

    def position(name: str, role: str) -> int:
        found = [j for j, own in enumerate(names) if own == name] or [
            j for j, own in enumerate(names) if name_key(own) == name_key(str(name))
        ]
        if len(found) != 1:
            hint = suggestion(str(name), names) or f" They are {listing(names)}."
            raise InputError(f"{role} names {name!r}, which is not one of the scenarios.{hint}")
        return found[0]

    for j, change in enumerate(changes if baseline is not None else ()):
        change["baseline"] = j == position(str(baseline), "baseline")
    if weights is not None and not isinstance(weights, Mapping | pd.Series):
        if len(path_of(weights)) != len(names):
            raise InputError(f"Give one weight for each of the scenarios {listing(names)}, in that order.")
        weights = dict(zip(names, path_of(weights), strict=True))
    for name, weight in () if weights is None else weights.items():
        changes[position(name, "weights")]["weight"] = weight
    return [dataclasses.replace(scenario, **c) for scenario, c in zip(scenarios, changes, strict=True)]


def columns_in(scenarios: Sequence[Scenario]) -> tuple[list[str], list[str]]:
    """The columns by which scenarios select loans, and the covariates that they set."""
    shocks = [shock for scenario in scenarios for shock in scenario._parts]
    return [name for shock in shocks for name in shock.where], [
        name for shock in shocks for name in shock.set
    ]
