"""Loss distributions, stress scenarios, provisions and portfolios.

As in credit risk generally, a "name" is one borrower or loan, and a "pool" or "book" is a set of them. PD is
the probability of default, and LGD the loss given default: the share of the exposure that a default loses.
"""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use
from survflow.risk._basel import basel_capital, basel_correlation
from survflow.risk._book import Book
from survflow.risk._ecl import expected_credit_loss
from survflow.risk._losses import LossDistribution
from survflow.risk._portfolio import Portfolio, minimize_shortfall
from survflow.risk._rates import DefaultRates, default_rates
from survflow.risk._read_book import read_book
from survflow.risk._reverse import ReverseStress, reverse_stress
from survflow.risk._scenario import Scenario, Shock
from survflow.risk._scenario_tables import read_scenarios
from survflow.risk._simulate import simulate
from survflow.risk._stress import StressTest, stress
from survflow.scenarios import ScenarioGenerator, ScenarioPaths

__all__ = [
    "Book",
    "DefaultRates",
    "LossDistribution",
    "Portfolio",
    "ReverseStress",
    "Scenario",
    "ScenarioGenerator",
    "ScenarioPaths",
    "Shock",
    "StressTest",
    "basel_capital",
    "basel_correlation",
    "default_rates",
    "expected_credit_loss",
    "minimize_shortfall",
    "read_book",
    "read_scenarios",
    "reverse_stress",
    "simulate",
    "stress",
]

if TYPE_CHECKING:  # For the other packages. Only `__all__` is public.
    from survflow.risk._book import in_label_order, labels
    from survflow.risk._cautions import flag_extrapolation
    from survflow.risk._doctor_cases import DOCTOR_CASES
    from survflow.risk._ecl import ExpectedCreditLoss, marginal_blocks
    from survflow.risk._measures import WeightedDraws, measure_column
    from survflow.risk._path_losses import PathLosses
    from survflow.risk._read_book import BookReader
    from survflow.risk._remembered import book_for
    from survflow.risk._sampled import SampledScenario
    from survflow.risk._scenario_lists import columns_in, marked, scenarios_as_given
    from survflow.risk._scenario_paths import scenario_paths
    from survflow.risk._scenario_tables import scenarios_in_tables
    from survflow.risk._simulate import draw_losses
    from survflow.risk._term_structure import baseline_structure, pools
else:
    __getattr__ = on_first_use(__name__)
