"""A Bayesian last stage for each of several populations."""
