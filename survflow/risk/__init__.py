"""Loss distributions, stress scenarios and portfolios."""

from survflow.risk._basel import basel_capital, basel_correlation
from survflow.risk._book import Book
from survflow.risk._losses import LossDistribution
from survflow.risk._portfolio import Portfolio, minimize_shortfall
from survflow.risk._rates import DefaultRates, default_rates
from survflow.risk._reverse import ReverseStress, reverse_stress
from survflow.risk._scenario import Scenario, Shock
from survflow.risk._simulate import simulate
from survflow.risk._stress import StressTest, stress

__all__ = [
    "Book",
    "DefaultRates",
    "LossDistribution",
    "Portfolio",
    "ReverseStress",
    "Scenario",
    "Shock",
    "StressTest",
    "basel_capital",
    "basel_correlation",
    "default_rates",
    "minimize_shortfall",
    "reverse_stress",
    "simulate",
    "stress",
]
