"""Scenarios, loss measures and portfolios."""
