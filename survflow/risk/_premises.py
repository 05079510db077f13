"""What a projection takes for granted about the covariates, settled from what the model learned."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from survflow._errors import InputError, listing, warn
from survflow.core import AnyModel, Estimator
from survflow.data import as_floats, name_key, panel_record
from survflow.multistate import MultiState, default_states
from survflow.risk._book import Book, one_cause
from survflow.risk._forecast import default_label
from survflow.risk._scenario import Scenario, is_path, path_of
from survflow.risk._shocks import covariate
from survflow.risk._states import risk_model


def check_frozen(model: AnyModel, book: Book, scenarios: Sequence[Scenario]) -> None:
    """Refuse to freeze a covariate where the fit found that this makes the default rate badly wrong."""
    final = risk_model(model, book.table)
    try:
        held = {name_key(covariate(final, book, name).name) for name in path_of(book.hold)}
    except InputError:
        raise InputError(
            f"hold names {listing(path_of(book.hold))}, not all of which the model uses."
        ) from None
    if (record := panel_record(model)) is None or not record.biases:
        return
    moving = set.intersection(*map(_on_a_path, scenarios)) | set(map(name_key, path_of(book.follows_balance)))
    defaults = (
        [final.states_[state] for state in default_states(final, book.cause)]
        if isinstance(final, MultiState)
        else [default_label(final.causes_, one_cause(book))]
    )
    for bias in record.biases:
        if defaults != [None] and bias.cause not in map(str, defaults):
            continue
        frozen = [name for name in bias.columns if name_key(name) not in moving]
        if refused := [name for name in frozen if name_key(name) not in held]:
            raise InputError(
                f"{bias.describe()} So {listing(refused)} cannot stay as it is today. Either model it as "
                "states (fit --state, or sf.MultiState), or give it a path in every scenario, the baseline "
                "included, or fit without it. To freeze it all the same, name it in hold (--hold)."
            )
        if frozen:
            warn(f"{bias.describe()} It is held fixed all the same, as was asked.")


def with_long_run(model: Estimator, book: Book, scenario: Scenario) -> Scenario:
    """Where a scenario reverts, a covariate with no long run of its own gets its training mean."""
    if scenario.reversion is None:
        return scenario
    # Of a model of states, the one for the state in which most time is spent.
    inner = model.models_[model.states_[model.usual_state_]] if isinstance(model, MultiState) else model
    long_run, formula = dict(scenario.long_run), getattr(inner, "formula_", None)
    encoder = formula.encoder if formula else getattr(inner, "encoder_", None)
    for name in scenario.set:
        if name in long_run or (known := covariate(model, book, name)).levels is not None:
            continue
        if encoder is not None and known.name in encoder.names:
            long_run[name] = float(encoder.center[encoder.names.index(known.name)])
        elif known.name in book.table.columns:  # the model keeps no means, so today is taken as usual
            long_run[name] = float(np.nanmean(as_floats(book.table[known.name], name, missing=True)))
        else:
            raise InputError(
                f"The long run of {name!r} is not known. Give it as long_run, or give a history."
            )
    return dataclasses.replace(scenario, long_run=long_run)


def _on_a_path(scenario: Scenario) -> set[str]:
    changes = (change for shock in scenario._parts for change in (shock.set, shock.scale, shock.shift))
    return {name_key(str(name)) for change in changes for name, value in change.items() if is_path(value)}
