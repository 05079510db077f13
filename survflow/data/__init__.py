"""Outcomes, covariates, tables and simulators. Internal."""
