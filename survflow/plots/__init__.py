"""Figures and reports."""

from survflow.plots._gradients import gradient_importances

__all__ = ["gradient_importances"]
