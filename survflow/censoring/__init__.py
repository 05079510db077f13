"""Nonparametric estimators, censoring weights and the losses that use them."""
