"""Searches over a model's settings, on Optuna. Internal: `survflow sweep` is their face."""
