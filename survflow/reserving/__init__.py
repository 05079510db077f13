"""Claim reserves."""

from survflow.reserving._chain_ladder import chain_ladder
from survflow.reserving._forecast import forecast_claims
from survflow.reserving._open_claims import open_claim_reserves
from survflow.reserving._triangle import claim_triangle

__all__ = ["chain_ladder", "claim_triangle", "forecast_claims", "open_claim_reserves"]
