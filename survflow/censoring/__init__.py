"""Nonparametric estimators, censoring weights and the losses that use them."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use
from survflow.censoring._beran import Beran, KNNBeran
from survflow.censoring._comparison import compare_groups, risk_table
from survflow.censoring._counting import aalen_johansen, kaplan_meier, nelson_aalen, risk_sets
from survflow.censoring._doubly_robust import doubly_robust_targets
from survflow.censoring._group_tests import gray_test, logrank_test, pairwise_logrank_tests
from survflow.censoring._learners import LinearRegressor, NeuralRegressor
from survflow.censoring._losses import (
    absolute_loss,
    binomial_loss,
    brier_loss,
    doubly_robust_loss,
    pinball_loss,
    squared_loss,
)
from survflow.censoring._marginal import AalenJohansen, KaplanMeier, NelsonAalen
from survflow.censoring._regressor import IPCWRegressor
from survflow.censoring._weights import effective_sample_size, ipcw_status, ipcw_weights

__all__ = [
    "AalenJohansen",
    "Beran",
    "IPCWRegressor",
    "KNNBeran",
    "KaplanMeier",
    "LinearRegressor",
    "NelsonAalen",
    "NeuralRegressor",
    "aalen_johansen",
    "absolute_loss",
    "binomial_loss",
    "brier_loss",
    "compare_groups",
    "doubly_robust_loss",
    "doubly_robust_targets",
    "effective_sample_size",
    "gray_test",
    "ipcw_status",
    "ipcw_weights",
    "kaplan_meier",
    "logrank_test",
    "nelson_aalen",
    "pairwise_logrank_tests",
    "pinball_loss",
    "risk_sets",
    "risk_table",
    "squared_loss",
]

if TYPE_CHECKING:  # For the other packages. Only `__all__` is public.
    from survflow.censoring._beran import kernel_features
    from survflow.censoring._comparison import Comparison
    from survflow.censoring._counting import share_failed_before, still_observed
    from survflow.censoring._doctor_cases import DOCTOR_CASES
    from survflow.censoring._groups import Groups
    from survflow.censoring._local import Sample, Smoother
    from survflow.censoring._models import CensoringModel, continued_rows
    from survflow.censoring._surrogate import candidate_bandwidths, held_out
else:
    __getattr__ = on_first_use(__name__)
