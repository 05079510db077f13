"""Far tails: censored Hill and Weissman estimates, generalized Pareto fits, and their join to any model."""

from survflow.extremes._conditional import ConditionalTail
from survflow.extremes._gpd import GPDFit, fit_gpd
from survflow.extremes._joined import ParetoTailed, join_tail

__all__ = ["ConditionalTail", "GPDFit", "ParetoTailed", "fit_gpd", "join_tail"]
