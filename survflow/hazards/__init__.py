"""Classical hazard models: Cox, Weibull, and a smooth multiplicative hazard."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use
from survflow.hazards._backfitting import SmoothBackfitting
from survflow.hazards._cox import Cox
from survflow.hazards._proportionality import proportionality_test
from survflow.hazards._weibull import Weibull

__all__ = ["Cox", "SmoothBackfitting", "Weibull", "proportionality_test"]

if TYPE_CHECKING:  # For the other packages. Only `__all__` is public.
    from survflow.hazards._axes import Axis
    from survflow.hazards._backfitting import locate_factor
    from survflow.hazards._doctor_cases import DOCTOR_CASES
    from survflow.hazards._formula import Formula, parse_formula
    from survflow.hazards._partial_likelihood import PartialLikelihood
    from survflow.hazards._proportionality import coefficient_over_time
    from survflow.hazards._table import backfit_table
    from survflow.hazards._weibull_law import WeibullLaw
else:
    __getattr__ = on_first_use(__name__)
