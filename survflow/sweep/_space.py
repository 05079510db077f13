"""The settings to search, and the values that each may take."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import optuna
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from survflow._errors import InputError


@dataclasses.dataclass(frozen=True)
class Space:
    """Choices are stored as JSON text, since Optuna keeps only scalars and a choice may be a list."""

    distributions: dict[str, optuna.distributions.BaseDistribution]

    @classmethod
    def of(cls, space: Mapping[str, Any], defaults: Mapping[str, Any]) -> Space:
        """From a list of choices, or a dict of low, high and log, for each setting."""
        if not space:
            raise InputError("There is nothing to search. Add a [space] table, as in configs/sweep.toml.")
        return cls({name: _distribution(name, space[name], defaults[name]) for name in sorted(space)})

    @property
    def size(self) -> float:
        """The number of combinations; inf if there is a range."""
        return math.prod(
            len(d.choices) if isinstance(d, CategoricalDistribution) else math.inf
            for d in self.distributions.values()
        )

    def combination(self, index: int) -> dict[str, Any]:
        choices = {
            name: d.choices
            for name, d in self.distributions.items()
            if isinstance(d, CategoricalDistribution)
        }
        positions = np.unravel_index(index, [len(values) for values in choices.values()])
        return {name: values[k] for (name, values), k in zip(choices.items(), positions, strict=True)}

    def suggest(self, trial: optuna.Trial) -> dict[str, Any]:
        for name, d in self.distributions.items():
            if isinstance(d, CategoricalDistribution):
                trial.suggest_categorical(name, d.choices)
            elif isinstance(d, IntDistribution):
                trial.suggest_int(name, d.low, d.high, log=d.log)
            elif isinstance(d, FloatDistribution):
                trial.suggest_float(name, d.low, d.high, log=d.log)
        return settings_of(trial.params)


def settings_of(params: Mapping[str, Any]) -> dict[str, Any]:
    """A trial's settings as a config writes them."""
    return {name: json.loads(value) if isinstance(value, str) else value for name, value in params.items()}


def _distribution(name: str, values: Any, default: Any) -> optuna.distributions.BaseDistribution:
    if isinstance(values, list):
        if not values:
            raise InputError(f"space.{name} has no choices. Add some.")
        return CategoricalDistribution(
            list(dict.fromkeys(json.dumps(value, default=str) for value in values))
        )
    low, high, log = values["low"], values["high"], values["log"]
    if not -math.inf < low < high < math.inf or (log and low <= 0):
        raise InputError(f"space.{name} needs a finite low below its high, and above 0 if log is true.")
    # low = 0 and high = 1 for a rate must not mean "0 or 1".
    if isinstance(low, int) and isinstance(high, int) and not isinstance(default, float):
        return IntDistribution(low, high, log)
    return FloatDistribution(low, high, log)
