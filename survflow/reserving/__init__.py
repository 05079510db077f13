"""Claim reserves, from a run-off triangle or from the records of single claims."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use
from survflow.reserving._chain_ladder import chain_ladder
from survflow.reserving._forecast import forecast_claims
from survflow.reserving._layouts import as_triangle
from survflow.reserving._open_claims import open_claim_reserves
from survflow.reserving._records import claim_triangle

__all__ = ["as_triangle", "chain_ladder", "claim_triangle", "forecast_claims", "open_claim_reserves"]

if TYPE_CHECKING:  # For the other packages. Only `__all__` is public.
    from survflow.reserving._layouts import read_triangle
    from survflow.reserving._open_claims import read_claim_amounts
    from survflow.reserving._records import read_claim_records
else:
    __getattr__ = on_first_use(__name__)
