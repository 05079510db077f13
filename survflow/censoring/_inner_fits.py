"""Keeping quiet about a model's coefficients when survflow fits it only for its curves."""

import warnings

from survflow._errors import SurvflowWarning


class CoefficientWarning(SurvflowWarning):
    """Coefficients or their standard errors rest on a guess, which hardly bears on the predictions."""


def for_curves_only() -> warnings.catch_warnings:
    """A context for fitting a model whose coefficients the user never sees."""
    return warnings.catch_warnings(action="ignore", category=CoefficientWarning)
