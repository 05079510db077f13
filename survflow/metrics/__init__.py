"""Scores, calibration and conformal bounds. `kernels` has their arithmetic as pure JAX functions."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use
from survflow.metrics import kernels
from survflow.metrics._auc import dynamic_auc, integrated_auc
from survflow.metrics._backtest import backtest
from survflow.metrics._calibration import calibration, calibration_error, d_calibration
from survflow.metrics._concordance import antolini_concordance, concordance, sampled_risk, uno_concordance
from survflow.metrics._conformal import ConformalLowerBound
from survflow.metrics._dependence import censoring_dependence
from survflow.metrics._evaluate import Evaluation, evaluate
from survflow.metrics._importance import permutation_importance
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
    "backtest",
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

if TYPE_CHECKING:  # For the other packages. Only `__all__` is public.
    from survflow.metrics._backtest import Backtest, backtest_causes, verdict
    from survflow.metrics._backtest_text import SCORE_TITLES, counts_text, moves_text, scores_text
    from survflow.metrics._calibration import DCalibration, mean_gap
    from survflow.metrics._dependence import p_text
    from survflow.metrics._doctor_cases import DOCTOR_CASES
    from survflow.metrics._evaluate import MODEL, TITLES, causes_to_score
    from survflow.metrics._expected import Expected, events_of, has_common_period
    from survflow.metrics._forecasts import Rows
    from survflow.metrics._inputs import Cohort, as_times, covariates, distribution_of, event_free
    from survflow.metrics._period_scores import period_scores
    from survflow.metrics._plan import ScoringPlan, plan_scoring
    from survflow.metrics._roll_rates import RollRates
    from survflow.metrics._scores import Losses, time_average, weighted_mean
else:
    __getattr__ = on_first_use(__name__)
