"""From a fitted ensemble to distributions."""
