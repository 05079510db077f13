"""Loss distributions, stress scenarios and portfolios."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use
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

if TYPE_CHECKING:  # For the other packages. Only `__all__` is public.
    from survflow.risk._book import baseline_pool, labels
    from survflow.risk._doctor_cases import DOCTOR_CASES
    from survflow.risk._scenario import parse_scenarios
    from survflow.risk._simulate import draw_losses, warn_beyond_follow_up
    from survflow.risk._stress import measure_column, recorded_warnings
else:
    __getattr__ = on_first_use(__name__)
