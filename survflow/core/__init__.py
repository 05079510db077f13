"""The distribution, the censored likelihood and the estimator base. Internal."""
