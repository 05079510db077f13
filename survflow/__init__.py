"""Deep survival analysis with conditional continuous normalizing flows."""

import importlib
from typing import Any

from survflow._errors import ExtrapolationWarning, InputError, SurvflowWarning

__version__ = "0.1.0"

# Everything heavy is imported on first use, so that `survflow --help` never waits for JAX.
_PACKAGES = (
    "censoring",
    "explain",
    "extremes",
    "flow",
    "gradients",
    "hazards",
    "io",
    "metrics",
    "nn",
    "plots",
    "reserving",
    "risk",
    "sweep",
    "trees",
)
_HOMES = {
    "Distribution": "core",
    "FlowSurvival": "flow",
    "SurvivalModel": "core",
    "join_job": "runtime",
    "competing_risks": "core",
    "step_distribution": "core",
    "load": "runtime",
    "outcome": "data",
}

__all__ = ["ExtrapolationWarning", "InputError", "SurvflowWarning"]
__all__ += [*_HOMES, *_PACKAGES]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"survflow.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"survflow.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'survflow' has no attribute {name!r}")


def _unpickle(version: int, model: Any, carried: list[Any]) -> Any:
    """The one name that a pickled model holds. It stays here for good."""
    return importlib.import_module("survflow.runtime").decode(model, carried.__getitem__, version=version)


def __dir__() -> list[str]:
    return sorted(__all__)
