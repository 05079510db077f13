"""Searches over an estimator's settings."""
