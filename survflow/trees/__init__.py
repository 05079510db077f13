"""Trees and forests for censored durations, amounts and extremes, all grown by one engine."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use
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

if TYPE_CHECKING:  # For the other packages. Only `__all__` is public.
    from survflow.trees._base import SingleTree, node_texts
    from survflow.trees._compile import kernel
    from survflow.trees._engine import Grower, Limits
    from survflow.trees._regression import censoring_weights
    from survflow.trees._regression_criteria import squared_criterion
else:
    __getattr__ = on_first_use(__name__)
