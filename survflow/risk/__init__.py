"""Loss distributions, stress scenarios and portfolios."""

from survflow.risk._basel import basel_capital, basel_correlation
from survflow.risk._losses import LossDistribution
from survflow.risk._portfolio import Portfolio, minimize_shortfall
from survflow.risk._simulate import simulate

__all__ = [
    "LossDistribution",
    "Portfolio",
    "basel_capital",
    "basel_correlation",
    "minimize_shortfall",
    "simulate",
]
