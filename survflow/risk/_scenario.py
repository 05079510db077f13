"""What a scenario says: shocks to covariates, hazards and loss given default."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from survflow._errors import InputError, listing, suggestion
from survflow.data import as_floats, check_number

BASELINE = "baseline"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Shock:
    """Changes to the loans that `where` selects, or to all.

    Args:
        where: By column: a value, a list of values, or a range such as {"min": 0, "max": 620}.
        times: Makes a path. From each of these times, counted from today, the matching item of every list
            in `set`, `scale`, `shift` and `hazard` holds. Before the first, none of those four applies.
        set: New values of covariates, by name. `scale` then multiplies covariates, and `shift` adds to them.
        hazard: A multiplier of the default hazard, or a dict of multipliers by cause.
        lgd: A new loss given default, for the whole horizon. `lgd_scale` and `lgd_shift` then apply to it.
    """

    where: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    times: Sequence[float] = (0.0,)
    set: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    scale: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    shift: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    hazard: Any = None
    lgd: float | None = None
    lgd_scale: float | None = None
    lgd_shift: float | None = None

    def __post_init__(self) -> None:
        times = as_floats(np.atleast_1d(self.times), "times")
        if len(times) == 0 or times[0] < 0 or np.isinf(times).any() or np.any(np.diff(times) <= 0):
            raise InputError(f"times must be finite and increase from 0 or more, not [{listing(times)}].")
        object.__setattr__(self, "times", tuple(times.tolist()))
        for key in ("where", "set", "scale", "shift"):
            if not isinstance(getattr(self, key), Mapping):
                raise InputError(f"{key} must give a value for each column, as in {key} = {{income = 0.9}}.")
        for key, values in (
            ("set", self.set),
            ("scale", self.scale),
            ("shift", self.shift),
            ("hazard", self._hazards),
        ):
            for name, value in values.items():
                label, steps = key if name is None else f"{key} of {name!r}", path_of(value)
                if _is_list(value) and len(steps) != len(times):
                    raise InputError(
                        f"{label} has {len(steps)} values for {len(times)} times. Give one for each of times."
                    )
                for step in steps if key != "set" else ():
                    check_number(step, label, *((0, np.inf, "[)") if key == "hazard" else (-np.inf,)))
        for key, low, high in (("lgd", 0, 1), ("lgd_scale", 0, np.inf), ("lgd_shift", -1, 1)):
            if getattr(self, key) is not None:
                check_number(getattr(self, key), key, low, high, "[]" if high == 1 else "[)")
        if self.times != (0.0,) and not self._moves_defaults:
            raise InputError("times makes a path of set, scale, shift or hazard, but none is given. Add one.")
        if self.where and not (self._moves_defaults or self._moves_lgd):
            raise InputError(
                "where selects loans, but nothing is changed beside it. Add a shock, or remove it."
            )

    @property
    def _hazards(self) -> Mapping[Any, Any]:
        """Multipliers by cause, with None for default."""
        if isinstance(self.hazard, Mapping):
            return self.hazard
        return {} if self.hazard is None else {None: self.hazard}

    @property
    def _moves_defaults(self) -> bool:
        return bool(self.set or self.scale or self.shift or self._hazards)

    @property
    def _moves_lgd(self) -> bool:
        return (self.lgd, self.lgd_scale, self.lgd_shift) != (None, None, None)

    def describe(self) -> str:
        """The shock in words; empty if it changes nothing."""

        def shown(value: Any, style: str = "g") -> str:
            return ", ".join(
                step if isinstance(step, str) else format(step, style) for step in path_of(value)
            )

        parts = [f"{name} = {shown(value)}" for name, value in self.set.items()]
        parts += [f"{name} x {shown(value)}" for name, value in self.scale.items()]
        parts += [f"{name} {shown(value, '+g')}" for name, value in self.shift.items()]
        parts += [
            f"{'default' if cause is None else cause} hazard x {shown(value)}"
            for cause, value in self._hazards.items()
        ]
        if self.times != (0.0,):
            parts[-1] += f" (from time {shown(self.times)})"
        changes = (("= {:g}", self.lgd), ("x {:g}", self.lgd_scale), ("{:+g}", self.lgd_shift))
        parts += [f"loss given default {form.format(value)}" for form, value in changes if value is not None]
        conditions = [
            f"{name} has {', '.join(f'{end} {shown(bound)}' for end, bound in value.items())}"
            if isinstance(value, Mapping)
            else f"{name} is {shown(value)}"
            for name, value in self.where.items()
        ]
        return (f"where {' and '.join(conditions)}: " if conditions else "") + "; ".join(parts)


@dataclasses.dataclass(frozen=True)
class Scenario(Shock):
    """A named `Shock`.

    Args:
        factor_quantile: Holds the systematic factor at this quantile of severity: 0.99 is a bad year.
        shocks: Further shocks, such as to other segments. They apply in order, after the scenario's own.
    """

    name: str
    _: dataclasses.KW_ONLY
    factor_quantile: float | None = None
    shocks: Sequence[Shock | Mapping[str, Any]] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A scenario's name must be text, not {self.name!r}.")
        if self.factor_quantile is not None:
            check_number(self.factor_quantile, "factor_quantile", 0, 1)
        object.__setattr__(self, "shocks", tuple(_build(Shock, shock) for shock in path_of(self.shocks)))

    @property
    def _parts(self) -> list[Shock]:
        return [self, *(shock for shock in self.shocks if isinstance(shock, Shock))]

    def describe(self) -> str:
        parts = [Shock.describe(shock) for shock in self._parts]
        if self.factor_quantile is not None:
            parts.append(f"systematic factor held at its {100 * self.factor_quantile:g}% point")
        return "; ".join(filter(None, parts)) or "no change"


def path_of(value: Any) -> list[Any]:
    """A list of values as it is, and a single one as a list."""
    return list(value) if _is_list(value) else [value]


def parse_scenarios(given: Any) -> list[Scenario]:
    """The baseline, then each scenario. Dicts are read as a `Scenario`'s arguments."""
    scenarios = [Scenario(BASELINE)]
    for position, item in enumerate([] if given is None else path_of(given), start=1):
        try:
            if isinstance(item, Mapping) and "name" not in item:
                raise InputError("It has no name. Give it one.")
            scenario = _build(Scenario, item)
        except InputError as error:
            name = item.get("name", position) if isinstance(item, Mapping) else position
            raise InputError(f"Scenario {name!r}: {error}") from None
        if scenario == scenarios[0]:
            continue
        if any(scenario.name == other.name for other in scenarios):
            raise InputError(f"The name {scenario.name!r} is taken by another scenario. Rename it.")
        scenarios.append(scenario)
    return scenarios


def _is_list(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, Mapping | str)


def _build(kind: type[Shock], given: Any) -> Any:
    if type(given) is kind:
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"Expected a {kind.__name__} or a dict of its settings, not {given!r}.")
    known = [field.name for field in dataclasses.fields(kind)]
    settings = {str(key).replace("-", "_"): value for key, value in given.items()}
    for key in settings:
        if key not in known:
            raise InputError(f"Unknown key {key!r}.{suggestion(key, known) or f' Use {listing(known, 20)}.'}")
    return kind(**settings)
