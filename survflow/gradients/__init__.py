"""Local gradients from nearest neighbours: which variables matter, and for whom."""

from survflow.gradients._descent import minimize
from survflow.gradients._kernels import local_lasso
from survflow.gradients._regression import knn_gradient
from survflow.gradients._selector import GradientSelector
from survflow.gradients._summaries import axis_concentration, index_space

__all__ = ["GradientSelector", "axis_concentration", "index_space", "knn_gradient", "local_lasso", "minimize"]
