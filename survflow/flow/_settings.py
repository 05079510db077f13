"""Checking the estimator's settings."""

from types import SimpleNamespace
from typing import Any

import equinox as eqx
import numpy as np
import optax

from survflow._errors import InputError
from survflow.data import check_choice, check_integer, check_number
from survflow.nn import ADJOINTS, BASES, BASIS_KINDS

DEFAULT_RATE = 0.015
_MOST_EFFORT = 100.0
_CHOICES = {
    "base": tuple(BASES),
    "basis": tuple(BASIS_KINDS),
    "windows": ("discrete", "smooth"),
    "objective": ("likelihood", "brier_game", "binomial_game"),
    "adjoint": ("auto", *ADJOINTS),
    "cure": (False, True),
    "fine_detail": (False, True),
    "warm_start": (False, True),
}
_COUNTS = ("basis_size", "stages", "solver_steps")
_COUNTS_OR_AUTO = ("members", "batch_size", "max_steps", "patience")


def check_settings(given: dict[str, Any]) -> SimpleNamespace:
    """The settings as plain Python values. "auto" becomes None, except for the adjoint, which is chosen."""
    settings = SimpleNamespace(
        **{name: value.item() if isinstance(value, np.generic) else value for name, value in given.items()}
    )
    for name, choices in _CHOICES.items():
        check_choice(getattr(settings, name), name, choices)
    for name in _COUNTS:
        check_integer(getattr(settings, name), name)
    settings.learning_rate = check_number(settings.learning_rate, "learning_rate")
    settings.penalty = (
        None
        if settings.penalty == "auto"
        else check_number(settings.penalty, 'penalty, unless "auto",', ends="[)")
    )
    for name in _COUNTS_OR_AUTO:
        value = getattr(settings, name)
        setattr(settings, name, None if _is_auto(value) else check_integer(value, f'{name}, unless "auto",'))
    settings.effort = check_number(settings.effort, "effort", high=_MOST_EFFORT, ends="(]")
    if settings.shared_stage is not None:
        settings.shared_stage = check_number(settings.shared_stage, "shared_stage, a weight,", ends="[)")
    if settings.solver_tolerance is not None:
        settings.solver_tolerance = check_number(settings.solver_tolerance, "solver_tolerance", high=1.0)
    settings.hidden = None if _is_auto(settings.hidden) else _widths(settings.hidden)
    _check_combinations(settings)
    if settings.adjoint == "auto":
        settings.adjoint = "scan" if settings.solver_tolerance is None else "recursive"
    return settings


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _widths(hidden: Any) -> tuple[int, ...]:
    if np.ndim(hidden) != 1:
        raise InputError(f'hidden must be "auto" or list the layer widths, as in (32, 32), not {hidden!r}.')
    return tuple(check_integer(width, "Each width in hidden") for width in hidden)


def _check_combinations(settings: SimpleNamespace) -> None:
    if settings.network is not None and not (
        isinstance(settings.network, eqx.Module) and callable(settings.network)
    ):
        raise InputError(
            f"network must be a callable Equinox module, not a {type(settings.network).__name__}."
        )
    if settings.network is not None and settings.hidden is not None:
        raise InputError(
            "hidden sizes the built-in covariate network, which network replaces. Pass only one."
        )
    if not isinstance(settings.optimizer, optax.GradientTransformation | None):
        raise InputError(
            f"optimizer must be from optax, such as optax.adamw(0.01), not {settings.optimizer!r}."
        )
    if settings.optimizer is not None and settings.learning_rate != DEFAULT_RATE:
        raise InputError("learning_rate is for the built-in Adam. Give the rate to your optimizer instead.")
    if settings.windows == "smooth" and settings.stages < 2:
        raise InputError('windows="smooth" blends several stages. Set stages to 2 or more.')
    if settings.adjoint == "scan" and settings.solver_tolerance is not None:
        raise InputError('adjoint="scan" takes fixed steps. Leave solver_tolerance out, or use "recursive".')
    if settings.objective != "likelihood" and settings.shared_stage is not None:
        raise InputError('The auxiliary loss of shared_stage is a likelihood. Use objective="likelihood".')
