"""Conditional continuous normalizing flows for a time to an event."""
