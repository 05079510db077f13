"""Conditional continuous normalizing flows for a time to an event."""

from survflow.flow._estimator import FlowSurvival
from survflow.flow._multilevel import MultilevelFlow

__all__ = ["FlowSurvival", "MultilevelFlow"]
