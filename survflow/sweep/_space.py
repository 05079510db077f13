"""The settings to search, and the values that each may take."""

from __future__ import annotations

import dataclasses
import itertools
import json
import math
import numbers
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import optuna
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from survflow._errors import InputError


@dataclasses.dataclass(frozen=True)
class Space:
    """Choices are stored as JSON text, since Optuna keeps only scalars and a choice may be a list."""

    distributions: dict[str, optuna.distributions.BaseDistribution]
    choices: dict[str, dict[str, Any]]  # for each setting with choices, from that text to the choice itself
    defaults: dict[str, Any]  # the model's own values, which the space need not hold

    @classmethod
    def of(cls, space: Mapping[str, Any], defaults: Mapping[str, Any]) -> Space:
        """From a list of choices, or a dict of low, high and log, for each setting."""
        if not space:
            raise InputError("There is nothing to search. Add a [space] table, as in configs/sweep.toml.")
        choices = {
            name: _choices(name, values) for name, values in space.items() if not isinstance(values, Mapping)
        }
        distributions = {
            name: CategoricalDistribution(list(choices[name]))
            if name in choices
            else _range(name, space[name], defaults[name])
            for name in sorted(space)
        }
        return cls(distributions, choices, {name: defaults[name] for name in distributions})

    def originals(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """A trial's settings with each choice as it was given, such as a tuple or an estimator."""
        return {
            name: self.choices[name].get(json.dumps(value), self.defaults[name])
            if name in self.choices
            else value
            for name, value in settings.items()
        }

    @property
    def size(self) -> float:
        """The number of combinations; inf if there is a range."""
        return math.prod(
            len(d.choices) if isinstance(d, CategoricalDistribution) else math.inf
            for d in self.distributions.values()
        )

    def planned(self, trials: int, with_defaults: bool) -> list[dict[str, Any]]:
        """The trials that are not drawn: the defaults, then every combination if `trials` allows that."""
        first = [describe(self.defaults)] if with_defaults else []
        if self.size > trials:
            return first
        lists = ([json.loads(text) for text in self.choices[name]] for name in self.distributions)
        grid = (dict(zip(self.distributions, values, strict=True)) for values in itertools.product(*lists))
        return first + [settings for settings in grid if settings not in first]

    def split(self, settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Those of `settings` that the space holds, as Optuna's parameters, and the others."""
        inside = {}
        for name, value in settings.items():
            d = self.distributions[name]
            if isinstance(d, CategoricalDistribution):
                if text := next((text for text in self.choices[name] if json.loads(text) == value), None):
                    inside[name] = text
            elif isinstance(d, IntDistribution | FloatDistribution) and type(value) in (int, type(d.low)):
                inside |= {name: value} if d.low <= value <= d.high else {}
        return inside, {name: value for name, value in settings.items() if name not in inside}

    def suggest(self, trial: optuna.Trial, leave_out: Collection[str] = ()) -> dict[str, Any]:
        for name, d in self.distributions.items():
            if name in leave_out:
                continue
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


def describe(value: Any) -> Any:
    """`value` in JSON's types, alike from run to run. An object stands as its `repr`, less its address."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic | range):
            return np.asarray(item).tolist()
        return re.sub(r" at 0x\w+", "", repr(item))

    return json.loads(json.dumps(value, default=plain))


def _choices(name: str, values: Any) -> dict[str, Any]:
    if not isinstance(values, list | tuple | range | np.ndarray):
        raise InputError(f"space.{name} must be a list of choices, or a range with a low and a high.")
    if len(values) == 0:
        raise InputError(f"space.{name} has no choices. Add some.")
    choices: dict[str, Any] = {}
    for position, value in enumerate(values.tolist() if isinstance(values, np.ndarray) else values, 1):
        text = describe(value)
        # Two functions, say, may be described alike.
        if json.dumps(text) in choices and isinstance(text, str) and not isinstance(value, str):
            text = f"{text} ({position})"
        choices.setdefault(json.dumps(text), value)
    return choices


def _range(name: str, values: Mapping[str, Any], default: Any) -> optuna.distributions.BaseDistribution:
    low, high, log = describe([values.get("low"), values.get("high"), bool(values.get("log"))])
    if set(values) - {"low", "high", "log"} or not all(isinstance(end, numbers.Real) for end in (low, high)):
        raise InputError(f"The range of space.{name} takes the numbers low and high, and optionally log.")
    if not -math.inf < low < high < math.inf or (log and low <= 0):
        raise InputError(f"space.{name} needs a finite low below its high, and above 0 if log is true.")
    # low = 0 and high = 1 for a rate must not mean "0 or 1".
    if isinstance(low, int) and isinstance(high, int) and not isinstance(default, float):
        return IntDistribution(low, high, log)
    return FloatDistribution(low, high, log)
