"""What was observed of each row's time: the outcome in the form that models work on."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing
from survflow.data._outcome_array import checked_array, with_ties

_KINDS = {
    "entry": "delayed entry (entry)",
    "cutoff": "right truncation (cutoff)",
    "upper": "interval censoring (upper)",
    "cause": "competing risks (cause)",
}


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A checked outcome with every field filled in, so that code need not ask which were given."""

    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray  # 0 without delayed entry
    cutoff: np.ndarray  # inf without right truncation
    upper: np.ndarray  # equal to time for an exact event, inf for a censored row
    cause: np.ndarray  # a position in `causes`, 0 for any event if there are none, and -1 if censored
    subject: np.ndarray  # equal codes for the rows of one subject
    causes: tuple[str | int, ...]  # sorted labels; empty without competing risks
    has_states: bool = False  # whether the rows are stays in states, which `multistate` reads from y itself

    @classmethod
    def parse(cls, y: Any, rows: int | None = None) -> Outcome:
        """Check `y`, from `outcome` or scikit-survival, and that it has `rows` rows."""
        y = checked_array(y)
        if rows is not None and len(y) != rows:
            raise InputError(f"X has {rows} rows but y has {len(y)}. Give one outcome for each row.")
        given = with_ties({name: np.ascontiguousarray(y[name]) for name in y.dtype.names})
        time, event = given["time"], given["event"]
        codes, causes = np.where(event, 0, -1), np.array([])
        if "cause" in given:
            causes, codes[event] = np.unique(given["cause"][event], return_inverse=True)
        return cls(
            time=time,
            event=event,
            entry=given.get("entry", np.zeros(len(y))),
            cutoff=given.get("cutoff", np.broadcast_to(np.inf, len(y))),
            upper=given.get("upper", np.where(event, time, np.inf)),
            cause=codes,
            subject=pd.factorize(given["subject"])[0] if "subject" in given else np.arange(len(y)),
            causes=tuple(causes.tolist()),
            has_states="state" in given,
        )

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> Outcome:
        is_mask = isinstance(rows, np.ndarray) and rows.dtype == bool and rows.shape == self.time.shape
        if is_mask and rows.all():
            return self
        arrays = {name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return dataclasses.replace(self, **arrays)

    @property
    def kinds(self) -> set[str]:
        """Which of "entry", "cutoff", "upper" and "cause" change the meaning of some row."""
        present = {
            "entry": np.any(self.entry > 0),
            "cutoff": np.any(np.isfinite(self.cutoff)),
            "upper": np.any(self.event & (self.upper > self.time)),
            "cause": len(self.causes) > 1,
        }
        return {kind for kind, found in present.items() if found}

    def allow(self, *kinds: str, by: str) -> Outcome:
        """Refuse, in the name of `by`, any kind of observation beyond right censoring and `kinds`."""
        if self.has_states and "state" not in kinds:
            raise InputError(
                f"{by} cannot follow subjects through states. Use survflow.MultiState, or leave state out of "
                "the outcome."
            )
        if refused := sorted(self.kinds - set(kinds)):
            raise InputError(
                f"{by} cannot handle {' or '.join(_KINDS[kind] for kind in refused)}. "
                "Leave that field out of the outcome, or use a method that takes it, such as FlowSurvival."
            )
        return self

    def require_events(self, weights: np.ndarray | None = None) -> Outcome:
        if not np.any(self.event if weights is None else self.event & (weights > 0)):
            raise InputError(
                "There are no events: every row is censored or has no weight, so there is nothing to "
                "learn from. Check that the event column is 1 or True where the event happened."
            )
        return self

    def with_causes(self, causes: tuple[str | int, ...]) -> Outcome:
        """The same outcome with its causes numbered as in a fitted model."""
        if (
            causes == self.causes
            or (len(causes) <= 1 and not self.causes)
            or (not causes and len(self.causes) == 1)
        ):
            return self
        if not self.event.any():
            return dataclasses.replace(self, causes=causes)
        if not self.causes or not set(self.causes) <= set(causes):
            raise InputError(
                f"The model knows the causes [{listing(causes)}], but y has [{listing(self.causes)}]. "
                "Build y with the same cause labels as in training."
            )
        positions = np.array([*(causes.index(label) for label in self.causes), -1])
        return dataclasses.replace(self, cause=positions[self.cause], causes=causes)


def is_outcome(y: Any) -> bool:
    """Whether `y` has fields, rather than being plain numbers."""
    return bool(getattr(getattr(y, "dtype", None), "names", None))


def require_every_cause(outcome: Outcome, weights: np.ndarray) -> None:
    for index, label in enumerate(outcome.causes):
        if not weights[outcome.cause == index].any():
            raise InputError(f"Every event of the cause {label!r} has weight 0. Remove those rows.")
