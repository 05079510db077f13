"""Deep survival analysis with conditional continuous normalizing flows."""

import importlib
from typing import TYPE_CHECKING, Any

from survflow._errors import ExtrapolationWarning, InputError, SurvflowWarning
from survflow._exports import on_first_use

__version__ = "0.2.0"

__all__ = [
    "Distribution",
    "ExtrapolationWarning",
    "FlowSurvival",
    "InputError",
    "MultiState",
    "Process",
    "SurvflowWarning",
    "SurvivalModel",
    "batch",
    "censoring",
    "competing_risks",
    "explain",
    "extremes",
    "flow",
    "gradients",
    "hazards",
    "io",
    "join_job",
    "load",
    "metrics",
    "nn",
    "outcome",
    "plots",
    "reserving",
    "risk",
    "step_distribution",
    "sweep",
    "trees",
]

if TYPE_CHECKING:  # All of these are imported on first use, so that `survflow --help` never waits for JAX.
    from survflow import (
        batch,
        censoring,
        explain,
        extremes,
        flow,
        gradients,
        hazards,
        io,
        metrics,
        nn,
        plots,
        reserving,
        risk,
        sweep,
        trees,
    )
    from survflow.core import Distribution, SurvivalModel, competing_risks, step_distribution
    from survflow.data import outcome
    from survflow.flow import FlowSurvival
    from survflow.multistate import MultiState, Process
    from survflow.runtime import join_job
    from survflow.storage import load
else:
    __getattr__ = on_first_use(__name__)


def _unpickle(version: int, model: Any, carried: list[Any]) -> Any:
    """The one name that a pickled model holds. It stays here for good."""
    return importlib.import_module("survflow.storage").decode(model, carried.__getitem__, version=version)


def __dir__() -> list[str]:
    return sorted(__all__)
