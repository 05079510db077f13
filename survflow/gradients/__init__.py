"""Local gradients from nearest neighbours: which variables matter, and for whom."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use
from survflow.gradients._descent import minimize
from survflow.gradients._kernels import local_lasso
from survflow.gradients._ranking import rank_covariates
from survflow.gradients._regression import knn_gradient
from survflow.gradients._selector import GradientSelector
from survflow.gradients._summaries import axis_concentration, index_space

__all__ = [
    "GradientSelector",
    "axis_concentration",
    "index_space",
    "knn_gradient",
    "local_lasso",
    "minimize",
    "rank_covariates",
]

if TYPE_CHECKING:  # For the other packages. Only `__all__` is public.
    from survflow.gradients._doctor_cases import DOCTOR_CASES
    from survflow.gradients._ranking import Ranking
    from survflow.gradients._surface import Surface
else:
    __getattr__ = on_first_use(__name__)
