"""Classical hazard models."""

from survflow.hazards._backfitting import SmoothBackfitting
from survflow.hazards._cox import Cox
from survflow.hazards._weibull import Weibull

__all__ = ["Cox", "SmoothBackfitting", "Weibull"]
