"""Far tails: censored Hill and Weissman estimates, generalized Pareto fits, and their join to any model."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use
from survflow.extremes._conditional import ConditionalTail
from survflow.extremes._diagnosis import diagnose_tail
from survflow.extremes._gpd import GPDFit, fit_gpd
from survflow.extremes._joined import ParetoTailed, join_tail

__all__ = ["ConditionalTail", "GPDFit", "ParetoTailed", "diagnose_tail", "fit_gpd", "join_tail"]

if TYPE_CHECKING:  # For the other packages. Only `__all__` is public.
    from survflow.extremes._amounts import censored_at, parse_amounts, signed_outcome, tied_to, without_gains
    from survflow.extremes._diagnosis import curve_rows, typical_rows
    from survflow.extremes._doctor_cases import DOCTOR_CASES
    from survflow.extremes._pareto import GeneralizedPareto
else:
    __getattr__ = on_first_use(__name__)
