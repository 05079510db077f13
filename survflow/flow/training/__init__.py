"""Fitting an ensemble of flows to a table."""
