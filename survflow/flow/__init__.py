"""Conditional continuous normalizing flows for a time to an event."""

from survflow.flow._estimator import FlowSurvival

__all__ = ["FlowSurvival"]
