"""Classical hazard models."""

from survflow.hazards._cox import Cox
from survflow.hazards._weibull import Weibull

__all__ = ["Cox", "Weibull"]
