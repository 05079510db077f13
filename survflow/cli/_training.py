"""What `fit` and `sweep` share: the options of a fit, the model they describe, and its data."""

from __future__ import annotations

import collections
import dataclasses
import importlib
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import pydantic

from survflow._errors import InputError, listing, suggestion, unchecked
from survflow.cli._inputs import read_covariates
from survflow.cli._options import FeatureOptions, OutcomeOptions
from survflow.cli._section import Positional, Section, split_list

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from survflow.data import OutcomeColumns, Table

# Any survival model with a default for every setting can be added here.
MODELS = {
    "flow": "flow.FlowSurvival",
    "weibull": "hazards.Weibull",
    "cox": "hazards.Cox",
    "backfitting": "hazards.SmoothBackfitting",
    "forest": "trees.SurvivalForest",
    "aalen-johansen": "censoring.AalenJohansen",
}


class StateOptions(Section):
    """Moves between states (with --state)"""

    moves: tuple[str, ...] = ()
    """The moves that can happen, as in "well>ill,ill>dead". By default, those in the data."""
    past: bool | None = None
    """Whether the model reads each subject's earlier stays. By default only the flow does."""
    clock: Literal["age", "state"] | None = None
    """What the hazards' time counts. By default, the time in the state for the flow, and else the age."""


class TrainingOptions(OutcomeOptions, FeatureOptions, StateOptions):
    data: Positional[Path]
    """The table to learn from: CSV, TSV, Parquet or xlsx, or a folder or pattern of Parquet files."""
    model: Literal[tuple(MODELS)] = "flow"  # type: ignore[valid-type]
    """The kind of model."""
    seed: pydantic.NonNegativeInt = 0
    """The seed of everything random."""
    resolution: float | Literal["auto", "none"] | None = None
    """The step in which times were recorded, auto to find it, or none for exact times."""
    set: dict[str, Any] = pydantic.Field(default_factory=dict)
    """Any setting of the model's Python class. Repeat the flag for more."""
    monotone: dict[str, Any] = pydantic.Field(default_factory=dict)
    """Columns in which the flow's hazard may only rise (1) or only fall (-1), as in ltv=1,score=-1. For one
    competing cause, as in default:ltv=1. Levels go from the lowest hazard up, as in "grade=A<B<C"."""
    linear: tuple[str, ...] = ()
    """Columns that act on the flow's log hazard as straight lines, each with a coefficient to report."""
    formula: str | None = None
    """The terms of a Cox or Weibull model, as in "age + ns(size, df=4) + arm * sex"."""
    strata: tuple[str, ...] = ()
    """Columns whose combinations each have a baseline of their own, in a Cox model."""
    frailty: bool = False
    """In a Cox model, give each --subject an unseen gamma factor on its hazard."""

    @pydantic.model_validator(mode="after")
    def _pass_constraints_as_settings(self) -> Self:
        signs = _signs(self.monotone, by_cause=bool(self.cause or self.state))
        settings = {"monotone": signs, "linear": list(self.linear), "strata": list(self.strata)}
        for name, value in (settings | {"formula": self.formula, "frailty": self.frailty}).items():
            if value and self.set.get(name, value) != value:
                raise ValueError(f"Both --{name} and the setting {name} are given. Keep one.")
            if value:
                self.set = self.set | {name: value}
        return self

    @classmethod
    def hint_for(cls, key: str) -> str:
        kinds = [kind for kind in MODELS if key in _default_model(kind).get_params(deep=False)]
        if not kinds:
            return ""
        return (
            f" It is a setting of --model {' or '.join(kinds)}. "
            f"Write --set {key}=VALUE, or put it under [set] in a config."
        )


def _default_model(kind: str) -> Any:
    package, _, name = MODELS[kind].partition(".")
    return getattr(importlib.import_module(f"survflow.{package}"), name)()


def _signs(given: dict[str, Any], by_cause: bool) -> dict[str, Any]:
    """The `monotone` setting. A flag's value may hold further pairs, and a name may start with a cause."""
    signs: dict[str, Any] = {}
    for key, value in given.items():
        pairs = map(_sign, split_list(f"{key}={value}")) if isinstance(value, str) else [(key, value)]
        for name, sign in pairs:
            cause, colon, column = (part.strip() for part in name.partition(":"))
            name, sign = (cause, {column: sign}) if colon and by_cause else (name, sign)
            if name in signs and not (isinstance(sign, dict) and isinstance(signs[name], dict)):
                raise ValueError(f"--monotone names {name!r} twice. Keep one.")
            signs[name] = signs[name] | sign if name in signs else sign
    return signs


def _sign(pair: str) -> tuple[str, Any]:
    name, _, text = (part.strip() for part in pair.partition("="))
    if "<" in text:
        return name, [level.strip() for level in text.split("<")]
    if text not in ("1", "+1", "-1"):
        raise ValueError(f"--monotone takes NAME=1, NAME=-1 or ordered levels as NAME=A<B<C, not {pair!r}.")
    return name, int(text)


@dataclasses.dataclass(frozen=True)
class TrainingData:
    table: Table
    columns: OutcomeColumns
    X: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray | None
    sha256: str

    @classmethod
    def read(cls, options: TrainingOptions) -> TrainingData:
        from survflow.data import PanelTable
        from survflow.runtime import hash_data

        table, columns = options.read(options.data), options.columns()
        options = options.model_copy(update={"features": _features(options, table)})
        if isinstance(table, PanelTable):
            columns = table.columns
            options = options.model_copy(update={"features": table.covariates(options.features)})
        y, weights = columns.read(table)
        if not y["event"].any():
            raise InputError(
                f"{table.source} has no events: every row is censored. Check how they are coded."
            )
        blind = options.model == "aalen-johansen"
        X = table.frame([]) if blind else read_covariates(table, options, y=y)
        table.release()
        return cls(table, columns, X, y, weights, hash_data(X, y, weights))

    def counts(self) -> collections.Counter[Any]:
        """Of "rows", "events", and each ("cause", label)."""
        import numpy as np

        event = self.y["event"]
        counts: collections.Counter[Any] = collections.Counter(rows=len(event), events=int(event.sum()))
        if "cause" in (self.y.dtype.names or ()):
            for cause, count in zip(*np.unique(self.y["cause"][event], return_counts=True), strict=True):
                counts["cause", str(cause)] = int(count)
        return counts

    def fit(self, model: Any, **how: Any) -> Any:
        """Fit `model`, and have it remember where its outcome came from and how it was run."""
        from survflow.data import PanelTable
        from survflow.runtime import run_record

        inner = model.model if self.columns.state else model
        strata = _strata(given := getattr(inner, "strata", None), self.table)
        if strata and (not isinstance(given, tuple) or len(strata) == len(given)):
            inner.set_params(strata=strata[0] if len(strata) == 1 else tuple(strata))
        with self.table.located():
            unchecked(model.fit, self.X, self.y, sample_weight=self.weights, **how)
        model.outcome_columns_ = self.columns.given()
        if isinstance(self.table, PanelTable):
            self.table.training.attach(model, self.X, self.y, self.weights)
        settings = inner.get_params(deep=False) | model.get_params(deep=False)
        model.run_ = run_record(
            {key: value for key, value in settings.items() if value is not inner}, self.sha256
        )
        return model


def _features(options: TrainingOptions, table: Table) -> tuple[str, ...]:
    """--features with the model's strata, or else the columns of its formula."""
    formula, given = options.set.get("formula"), as_setting(options.set.get("strata"))
    strata = _strata(given, table)
    if dropped := {table.find(name) for name in options.drop if name in table}.intersection(strata):
        raise InputError(f"--drop names {listing(sorted(dropped))}, which is a stratum. Keep one of the two.")
    if formula is None or _has_dot(formula):
        return (*options.features, *strata) if options.features else ()
    from survflow.hazards import parse_formula

    options.refuse_unused(["features", "drop"], "with a formula, which names its own columns")
    names = parse_formula(formula, table.names).names
    if answers := set(names) & set(options.columns().names(table, answers_only=True)):
        raise InputError(f"The formula names {listing(sorted(answers))}, which is the outcome. Leave it out.")
    return (*names, *strata)


def _has_dot(formula: object) -> bool:
    return bool(re.search(r"(?<![\w.])\.(?![\w.])", re.sub(r"`[^`]*`", "x", str(formula))))


def _strata(setting: object, table: Table) -> list[str]:
    """The file's spellings. A number that names no column is a position among the covariates."""
    if isinstance(setting, str) and setting not in table:
        setting = tuple(split_list(setting))
    names = setting if isinstance(setting, tuple) else () if setting is None else (setting,)
    return [table.find(str(name)) for name in names if isinstance(name, str) or str(name) in table]


def build_model(options: TrainingOptions, verbose: bool = True) -> Any:
    if not options.state:
        options.refuse_unused(StateOptions.model_fields, "without --state")
        if options.model == "aalen-johansen":
            raise InputError("--model aalen-johansen is for moves between states. Name them with --state.")
        return survival_model(options, verbose)
    from survflow.multistate import MultiState, cause_label

    model = survival_model(options.model_copy(update={"resolution": None, "period": None}), verbose)
    if options.model == "aalen-johansen":
        options.refuse_unused(
            ["features", "categorical", "macro"], "with aalen-johansen, which has no covariates"
        )
    if signs := getattr(model, "monotone", None):
        model.monotone = {
            cause_label(key) if isinstance(own, dict) else key: own for key, own in signs.items()
        }
    moves = [tuple(state.strip() for state in re.split("-?>", move, maxsplit=1)) for move in options.moves]
    if bad := [move for move in options.moves if ">" not in move]:
        raise InputError(f'--moves takes pairs as "ORIGIN>DESTINATION", in quotes, not {bad[0]!r}.')
    settings = {"moves": moves or None, **options.model_dump(include={"past", "clock", "resolution"})}
    return MultiState(
        model, **{key: as_setting(value) for key, value in settings.items() if value is not None}
    )


def survival_model(options: TrainingOptions, verbose: bool = True) -> Any:
    model = _default_model(options.model)
    known = model.get_params(deep=False)
    settings = {key.replace("-", "_"): as_setting(value) for key, value in options.set.items()}
    for flag, key in (("seed", "random_state"), ("resolution", "resolution")):
        if flag in options.model_fields_set and key in settings:
            raise InputError(f"Both --{flag} and the setting {key} are given. Keep one.")
    if options.resolution is not None:
        settings["resolution"] = as_setting(options.resolution)
    check_settings(settings, model, options.model)
    defaults: dict[str, Any] = {"random_state": options.seed, "verbose": verbose}
    if options.period and not (options.entry or options.start):
        defaults["resolution"] = "auto"  # a panel dates an event only to its period
    return model.set_params(**({key: value for key, value in defaults.items() if key in known} | settings))


def check_settings(names: Any, model: Any, kind: str) -> None:
    known = model.get_params(deep=False)
    for name in names:
        if name not in known:
            others = [
                other
                for other in MODELS
                if name in ("formula", "strata", "frailty") and hasattr(_default_model(other), name)
            ]
            hint = f" Give --model {' or '.join(others)}." if others else ""
            hint = hint or suggestion(name, known) or f" It has {listing(known, 40)}."
            raise InputError(f"The {kind} model has no setting {name!r}.{hint}")


def as_setting(value: object) -> Any:
    """TOML has neither None nor tuples: "none" and lists stand for them."""
    if isinstance(value, list):
        return tuple(map(as_setting, value))
    return None if value == "none" else value
