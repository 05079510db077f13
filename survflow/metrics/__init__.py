"""Scores, calibration and conformal bounds. `kernels` has their arithmetic as pure JAX functions."""

from survflow.metrics import kernels
from survflow.metrics._auc import dynamic_auc, integrated_auc
from survflow.metrics._calibration import calibration, calibration_error, d_calibration
from survflow.metrics._concordance import antolini_concordance, concordance, uno_concordance
from survflow.metrics._conformal import ConformalLowerBound
from survflow.metrics._dependence import censoring_dependence
from survflow.metrics._evaluate import Evaluation, evaluate
from survflow.metrics._importance import permutation_importance
from survflow.metrics._ranking import sampled_risk
from survflow.metrics._resampling import bootstrap, compare
from survflow.metrics._scores import (
    binomial_score,
    brier_score,
    integrated_binomial_score,
    integrated_brier_score,
    log_likelihood,
)

__all__ = [
    "ConformalLowerBound",
    "Evaluation",
    "antolini_concordance",
    "binomial_score",
    "bootstrap",
    "brier_score",
    "calibration",
    "calibration_error",
    "censoring_dependence",
    "compare",
    "concordance",
    "d_calibration",
    "dynamic_auc",
    "evaluate",
    "integrated_auc",
    "integrated_binomial_score",
    "integrated_brier_score",
    "kernels",
    "log_likelihood",
    "permutation_importance",
    "sampled_risk",
    "uno_concordance",
]
