"""Claim reserves."""

from survflow.reserving._open_claims import open_claim_reserves

__all__ = ["open_claim_reserves"]
