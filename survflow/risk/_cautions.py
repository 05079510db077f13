"""The warnings of a stress test or a provision: one of each kind, however many scenarios it concerns."""

from __future__ import annotations

import collections
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from survflow._errors import ExtrapolationWarning, listing, recorded_warnings, warn
from survflow.core import Distribution, final_step
from survflow.data import Cause, Column, Schema, as_floats, warn_of_new_ranges
from survflow.multistate import MultiState
from survflow.risk._sampled import SampledScenario
from survflow.risk._schedule import Schedule
from survflow.risk._term_structure import TermStructure

_PROBES, _FAR_SHARE = 2000, 0.05  # of the pairs of a loan and a sampled path


def flag_extrapolation(structures: Sequence[TermStructure]) -> None:
    """Say where the book, its horizon or a shock goes beyond what the model has seen."""
    first = structures[0]
    if first.loans.defaulted.any():  # the model is not asked about those
        if len(performing := np.flatnonzero(~first.loans.defaulted)):
            flag_extrapolation([structure[performing] for structure in structures])
        return
    if isinstance(first.model, MultiState):
        ends = first.loans.ages + first.loans.schedule.held(first.loans.schedule.times[-1:])[:, 0]
        if (beyond := ends > first.model.follow_up_ * (1 + 1e-6)).any():
            warn(_beyond_follow_up(beyond), ExtrapolationWarning)
    else:
        warn_of_horizon(first.remaining_life, first.loans.schedule, first.causes.default, continued=True)
    if hasattr(first.model, "final"):
        _flag_transformed(structures)
    elif hasattr(first.model, "schema_"):
        # A value that every scenario replaces does not matter.
        replaced = set.intersection(*(_set_for_all(structure) for structure in structures))
        schema, table = first.model.schema_, first.loans.table
        if replaced:
            schema = Schema(tuple(c for c in schema.columns if c.name not in replaced), named=True)
        warn_of_new_ranges(schema, table)
    _flag_shocks(structures)
    for structure in structures:
        if isinstance(structure.scenario, SampledScenario):
            _flag_paths(structure, len(structure.scenario.paths))


def warn_of_horizon(d: Distribution, schedule: Schedule, cause: Cause, continued: bool = False) -> None:
    beyond, outlived = d.extrapolated(schedule.held(schedule.times[-1:]), cause)
    sentences = []
    if beyond.any():
        sentences.append(_beyond_follow_up(beyond))
    if outlived.any():
        older = f"{outlived.sum()} of {len(d)} names are older than the last default that the model saw, so "
        sentences.append(
            f"{older}they get its mean hazard over the late follow-up."
            if continued
            else f"{older}their default probability is exactly 0. A smooth model, such as Weibull or the "
            "flow, gives them one."
        )
    if sentences:
        warn(" ".join(sentences), ExtrapolationWarning)


def _beyond_follow_up(beyond: np.ndarray) -> str:
    return (
        f"For {beyond.sum()} of {len(beyond)} names the horizon lies beyond the model's follow-up, "
        "so their default probability is extrapolated."
    )


def scenarios_that(names: Iterable[str], verb: str) -> str:
    """The start of a sentence, such as "Scenarios 'a', 'b' take"."""
    names = list(names)
    return f"Scenario {names[0]!r} {verb}s" if len(names) == 1 else f"Scenarios {listing(names)} {verb}"


def _set_for_all(structure: TermStructure) -> set[str]:
    shocks = [shock for shock, _ in structure.loans.shocks if not shock.where and shock.times[0] == 0]
    return {structure.loans.known[name].name for shock in shocks for name in shock.set}


def _tables(structure: TermStructure) -> Iterator[pd.DataFrame]:
    loans = structure.loans
    return (loans.covariates(time) for time in loans.shock_times if time < loans.schedule.times[-1])


def _flag_transformed(structures: Sequence[TermStructure]) -> None:
    """Warn of the first value out of range in a pipeline, which knows only its last step's ranges."""
    for structure in structures:
        for table in _tables(structure):
            final, features = final_step(structure.model, table)
            with recorded_warnings() as notes:
                if hasattr(final, "schema_"):
                    warn_of_new_ranges(final.schema_, features)
            if notes:
                return


def _flag_shocks(structures: Sequence[TermStructure]) -> None:
    """Say where a shock leaves the training range, and where a missing value escapes it."""
    outside: dict[Column, dict[str, int]] = collections.defaultdict(dict)
    missing: dict[str, int] = {}
    count = len(structures[0].loans)
    for structure in structures:
        for known, (far, lacking) in _shocked_values(structure).items():
            if far.any():
                outside[known][structure.scenario.name] = int(far.sum())
            if lacking.any():
                missing[known.name] = max(missing.get(known.name, 0), int(lacking.sum()))
    if outside:
        clauses = collections.defaultdict(list)
        for known, counts in outside.items():
            most = f"{'up to ' * (len(set(counts.values())) > 1)}{max(counts.values())} of {count} loans"
            clauses[tuple(counts)].append(
                f"{known.name!r} outside its training range ({known.low:g} to {known.high:g}) for {most}"
            )
        sentences = [
            f"{scenarios_that(names, 'take')} {', and '.join(own)}." for names, own in clauses.items()
        ]
        warn(f"{' '.join(sentences)} There the model extrapolates.", ExtrapolationWarning)
    if missing:
        parts = [f"{name!r} is missing for {number} of {count} loans" for name, number in missing.items()]
        warn(f"{', and '.join(parts)}, which the shock cannot move.")


def _flag_paths(structure: TermStructure, paths: int) -> None:
    """The mean of sampled paths may stay in range while the paths that make the tail do not."""
    pairs = np.arange(_PROBES)
    sample = structure.on_paths(pairs * len(structure.loans) // _PROBES, pairs % paths)
    shares = {known: far.mean() for known, (far, _) in _shocked_values(sample).items()}
    if parts := [
        f"{known.name!r} outside its training range ({known.low:g} to {known.high:g}) in {share:.0%} of cases"
        for known, share in shares.items()
        if share >= _FAR_SHARE
    ]:
        warn(
            f"The sampled paths take {', and '.join(parts)}. There the model extrapolates.",
            ExtrapolationWarning,
        )


def _shocked_values(structure: TermStructure) -> dict[Column, tuple[np.ndarray, np.ndarray]]:
    """For each shocked number, the loans for which it is moved out of range, and those that lack it."""
    loans = structure.loans
    found = {known: np.zeros((2, len(loans)), bool) for known in loans.known.values() if known.levels is None}
    for table in _tables(structure) if found else ():
        for known, (far, lacking) in found.items():
            before = as_floats(loans.table.get(known.name, np.nan), known.name, len(loans), missing=True)
            after = as_floats(table[known.name], known.name, missing=True)
            far |= (after != before) & ((after < known.low) | (after > known.high))
            lacking |= np.isnan(after)
    return {known: (far, lacking) for known, (far, lacking) in found.items()}
