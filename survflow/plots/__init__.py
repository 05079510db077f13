"""Figures and reports."""

from survflow.plots._gradients import gradient_importances
from survflow.plots._trees import tree_diagram

__all__ = ["gradient_importances", "tree_diagram"]
