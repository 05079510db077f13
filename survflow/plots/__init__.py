"""Figures and reports."""

from survflow.plots._backfitting import hazard_factor, hazard_factors
from survflow.plots._curves import risk_groups, survival_curves
from survflow.plots._gradients import gradient_importances
from survflow.plots._report import report
from survflow.plots._scores import brier_scores, calibration, d_calibration, importances
from survflow.plots._stress import stress_report
from survflow.plots._tails import hill, leaf_qq, mean_excess, tail_index, tail_qq
from survflow.plots._trees import tree_diagram

__all__ = [
    "brier_scores",
    "calibration",
    "d_calibration",
    "gradient_importances",
    "hazard_factor",
    "hazard_factors",
    "hill",
    "importances",
    "leaf_qq",
    "mean_excess",
    "report",
    "risk_groups",
    "stress_report",
    "survival_curves",
    "tail_index",
    "tail_qq",
    "tree_diagram",
]
