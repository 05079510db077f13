"""What a scenario says: shocks to covariates, hazards and loss given default."""

from __future__ import annotations

import bisect
import dataclasses
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from survflow._errors import InputError, listing, suggestion
from survflow.data import as_floats, check_number, level_text

_REVERSION_STEPS = 8
_MOST_LISTED = 6  # a longer path is described by its range


@dataclasses.dataclass(frozen=True, kw_only=True)
class Shock:
    """Changes to the covariates, hazards or loss given default of all loans, or of those in `where`.

    Args:
        where: By column: a value, a list of values, or a range such as {"min": 0, "max": 620}.
        times: Makes a path. From each of these times, counted from today, the matching item of every list
            below holds, and the last holds for ever. Before the first time, no shock applies.
        set: New values of covariates, by name.
        scale: Factors that multiply covariates, by name. They apply after `set`.
        shift: Amounts added to covariates, by name. They apply last.
        hazard: A multiplier of the default hazard, or a dict of multipliers by cause.
        lgd: A new loss given default. `lgd_scale` and `lgd_shift` then apply to it. For these three a single
            number holds from today, whatever `times` says, and a list is a path by the time of default.

    Example:
        >>> Shock(where={"score": {"max": 640}}, hazard=2)
    """

    where: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    times: Sequence[float] = (0.0,)
    set: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    scale: Mapping[str, float | Sequence[float]] = dataclasses.field(default_factory=dict)
    shift: Mapping[str, float | Sequence[float]] = dataclasses.field(default_factory=dict)
    hazard: float | Sequence[float] | Mapping[Any, float | Sequence[float]] | None = None
    lgd: float | Sequence[float] | None = None
    lgd_scale: float | Sequence[float] | None = None
    lgd_shift: float | Sequence[float] | None = None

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
                label = key if name is None else f"{key} of {name!r}"
                steps = self._checked_path(value, label)
                for step in steps if key != "set" else ():
                    check_number(step, label, *((0, np.inf, "[)") if key == "hazard" else (-np.inf,)))
        for key, low, high in (("lgd", 0, 1), ("lgd_scale", 0, np.inf), ("lgd_shift", -1, 1)):
            if getattr(self, key) is not None:
                for step in self._checked_path(getattr(self, key), key):
                    check_number(step, key, low, high, "[]" if high == 1 else "[)")
        if self.times != (0.0,) and not (self._moves_defaults or any(map(is_path, self._lgds))):
            raise InputError(
                "times makes a path of set, scale, shift, hazard or a list of lgd, but none is given. "
                "Add one."
            )
        if self.where and not (self._moves_defaults or self._moves_lgd):
            raise InputError(
                "where selects loans, but nothing is changed beside it. Add a shock, or remove it."
            )

    def _checked_path(self, value: object, label: str) -> list[Any]:
        steps = path_of(value)
        if is_path(value) and len(steps) != len(self.times):
            raise InputError(
                f"{label} has {len(steps)} values for {len(self.times)} times. Give one for each of times."
            )
        return steps

    def _value_at(self, path: Any, time: float) -> Any:
        """The value that `path` has at `time`, or None before the first of `times`."""
        step, values = bisect.bisect_right(self.times, time) - 1, path_of(path)
        return None if step < 0 else values[min(step, len(values) - 1)]

    @property
    def _covariates(self) -> list[str]:
        return [*self.set, *self.scale, *self.shift]

    @property
    def _lgds(self) -> tuple[Any, Any, Any]:
        return self.lgd, self.lgd_scale, self.lgd_shift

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
        return any(change is not None for change in self._lgds)

    def describe(self) -> str:
        """The shock in words; empty if it changes nothing."""

        def shown(value: object, style: str = "g") -> str:
            steps = path_of(value)
            if len(steps) > _MOST_LISTED and all(isinstance(step, numbers.Real) for step in steps):
                return " to ".join(format(float(f"{end(steps):.4g}"), style) for end in (min, max))
            return ", ".join(format(v, style) if isinstance(v, numbers.Real) else str(v) for v in steps)

        parts = [f"{name} = {shown(value)}" for name, value in self.set.items()]
        parts += [f"{name} x {shown(value)}" for name, value in self.scale.items()]
        parts += [f"{name} {shown(value, '+g')}" for name, value in self.shift.items()]
        parts += [
            f"{'default' if cause is None else cause} hazard x {shown(value)}"
            for cause, value in self._hazards.items()
        ]
        lgds = [
            (is_path(value), f"loss given default {sign}{shown(value, style)}")
            for sign, style, value in zip(("= ", "x ", ""), ("g", "g", "+g"), self._lgds, strict=True)
            if value is not None
        ]
        parts += [text for moves, text in lgds if moves]
        if len(self.times) > _MOST_LISTED:
            parts[-1] += f" (on a path of {len(self.times)} steps)"
        elif self.times != (0.0,):
            parts[-1] += f" (from time {shown(self.times)})"
        parts += [text for moves, text in lgds if not moves]
        conditions = [
            f"{name} has {', '.join(f'{end} {shown(bound)}' for end, bound in value.items())}"
            if isinstance(value, Mapping)
            else f"{name} is {', '.join(map(level_text, path_of(value)))}"
            for name, value in self.where.items()
        ]
        return (f"where {' and '.join(conditions)}: " if conditions else "") + "; ".join(parts)


@dataclasses.dataclass(frozen=True)
class Scenario(Shock):
    """A named `Shock`, which may hold further ones.

    Args:
        name: What the results call it.
        where, times, set, scale, shift, hazard, lgd, lgd_scale, lgd_shift: As in `Shock`.
        factor_quantile: Holds the factor that all loans share at this quantile: 0.99 is the worst year in a
            hundred.
        shocks: Further shocks, such as to other segments. They apply in order, after the scenario's own.
        weight: Its probability, for an expected loss over all scenarios. The weights add up to 1.
        baseline: Whether `stress` compares the others with this one, rather than with an unchanged book.
        year: The length of a year in the unit of `times`, such as 4 for quarters, if that is not the model's
            unit. The book's own `year` then converts them.
        reversion: Two times after the last of `times`, between which the scenario's own shocks go back in a
            straight line: `set` to the long run, `shift` and `lgd_shift` to 0, and `hazard` to 1. The others
            keep their last values, as an index keeps its level.
        long_run: The values that `set` goes back to, by name. By default, the means in the training data.

    Example:
        >>> Scenario("recession", times=[0, 6, 18], shift={"unemployment": [1, 4, 2]}, lgd_shift=0.1)
    """

    name: str
    _: dataclasses.KW_ONLY
    factor_quantile: float | None = None
    shocks: Sequence[Shock | Mapping[str, Any]] = ()
    weight: float | None = None
    baseline: bool = False
    year: float | None = None
    reversion: Sequence[float] | None = None
    long_run: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A scenario's name must be text, not {self.name!r}.")
        if self.factor_quantile is not None:
            check_number(self.factor_quantile, "factor_quantile", 0, 1)
        if self.weight is not None:
            check_number(self.weight, "weight", 0, 1, "[]")
        if self.year is not None:
            check_number(self.year, "year")
        if not isinstance(self.baseline, bool):
            raise InputError(f"baseline must be true or false, not {self.baseline!r}.")
        if self.reversion is not None:
            ends = as_floats(np.atleast_1d(self.reversion), "reversion").tolist()
            if len(ends) != 2 or not self.times[-1] < ends[0] <= ends[1] < np.inf:
                raise InputError(
                    f"reversion must be two times in order after {self.times[-1]:g}, not [{listing(ends)}]."
                )
            object.__setattr__(self, "reversion", tuple(ends))
        if (
            not isinstance(self.long_run, Mapping)
            or (self.long_run and self.reversion is None)
            or set(self.long_run) - set(self.set)
        ):
            raise InputError(
                "long_run gives values for covariates of set to go back to. It needs reversion too."
            )
        for name, value in self.long_run.items():
            check_number(value, f"long_run of {name!r}", -np.inf)
        object.__setattr__(self, "shocks", tuple(build_shock(Shock, shock) for shock in path_of(self.shocks)))

    @property
    def _parts(self) -> list[Shock]:
        return [self, *(shock for shock in self.shocks if isinstance(shock, Shock))]

    def _in_unit(self, year: float | None) -> Scenario:
        """The same scenario, with any reversion as part of its paths, and `year` of its times to a year."""
        if self.reversion is not None:
            return self._reverted(*self.reversion)._in_unit(year)
        if self.year is None:
            return self
        if year is None:
            raise InputError(
                "Its dates need year, the length of a year in the model's unit of time. "
                "Give the book year=12 if the model was fitted on months."
            )
        times, *inner = ([time * year / self.year for time in shock.times] for shock in self._parts)
        shocks = [dataclasses.replace(s, times=t) for s, t in zip(self._parts[1:], inner, strict=True)]
        return dataclasses.replace(self, times=times, shocks=shocks, year=None)

    def _reverted(self, start: float, end: float) -> Scenario:
        shares = reversion_shares(start, end)

        def back(path: Any, target: float | None) -> list[Any]:
            values = path_of(path) * (1 if is_path(path) else len(self.times))
            last = values[-1]
            return values + (
                [last] * len(shares) if target is None else (last + shares * (target - last)).tolist()
            )

        lgds: dict[str, Any] = {
            key: back(path, 0.0 if key == "lgd_shift" else None)
            for key, path in zip(("lgd", "lgd_scale", "lgd_shift"), self._lgds, strict=True)
            if is_path(path)
        }
        if not (self._moves_defaults or lgds):
            return dataclasses.replace(self, reversion=None)
        return dataclasses.replace(
            self,
            times=[*self.times, *np.linspace(start, end, len(shares))],
            set={name: back(path, self.long_run.get(name)) for name, path in self.set.items()},
            scale={name: back(path, None) for name, path in self.scale.items()},
            shift={name: back(path, 0.0) for name, path in self.shift.items()},
            hazard={cause: back(path, 1.0) for cause, path in self._hazards.items()} or None,
            reversion=None,
            long_run={},
            **lgds,
        )

    def describe(self) -> str:
        """The scenario in words, or "no change"."""
        parts = [Shock.describe(shock) for shock in self._parts]
        if self.reversion is not None and parts[0]:
            start, end = (time / (self.year or 1) for time in self.reversion)
            targets = ", ".join(f"{name} = {value:.4g}" for name, value in self.long_run.items())
            span = f"from {'year' if self.year else 'time'} {start:.3g} to {end:.3g}"
            parts.append(f"back to the long run{targets and f' ({targets})'} {span}")
        if self.factor_quantile is not None:
            parts.append(f"systematic factor held at its {100 * self.factor_quantile:g}% point")
        return "; ".join(filter(None, parts)) or "no change"


def reversion_shares(start: float, end: float) -> np.ndarray:
    """How much of the way back has been made at the middle of each step, and then for ever."""
    return np.r_[(np.arange(_REVERSION_STEPS if end > start else 0) + 0.5) / _REVERSION_STEPS, 1.0]


def path_of(value: Any) -> list[Any]:
    """A list of values as it is, and a single one as a list."""
    return list(value) if is_path(value) else [value]


def is_path(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, Mapping | str)


def build_shock(kind: type[Shock], given: Any) -> Any:
    if type(given) is kind or (kind is Scenario and isinstance(given, Scenario)):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"Expected a {kind.__name__} or a dict of its settings, not {given!r}.")
    known = [field.name for field in dataclasses.fields(kind)]
    settings = {str(key).replace("-", "_"): value for key, value in given.items()}
    for key in settings:
        if key not in known:
            raise InputError(f"Unknown key {key!r}.{suggestion(key, known) or f' Use {listing(known, 20)}.'}")
    return kind(**settings)
