"""Far tails: censored Hill and Weissman estimates, and generalized Pareto fits."""

from survflow.extremes._gpd import GPDFit, fit_gpd

__all__ = ["GPDFit", "fit_gpd"]
