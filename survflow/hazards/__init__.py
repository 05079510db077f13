"""Classical hazard models."""
