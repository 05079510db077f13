"""Trees and forests for censored durations, amounts and extremes, all grown by one engine."""

from survflow.trees._pareto import ParetoForest, ParetoTree
from survflow.trees._regression import CensoredForest, CensoredTree, GradientGuidedForest
from survflow.trees._survival_forest import SurvivalForest

__all__ = [
    "CensoredForest",
    "CensoredTree",
    "GradientGuidedForest",
    "ParetoForest",
    "ParetoTree",
    "SurvivalForest",
]
