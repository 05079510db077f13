"""Nonparametric estimators, censoring weights and the losses that use them."""

from survflow.censoring._beran import Beran, KNNBeran
from survflow.censoring._counting import aalen_johansen, kaplan_meier, nelson_aalen, risk_sets
from survflow.censoring._doubly_robust import doubly_robust_targets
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
    "doubly_robust_loss",
    "doubly_robust_targets",
    "effective_sample_size",
    "ipcw_status",
    "ipcw_weights",
    "kaplan_meier",
    "nelson_aalen",
    "pinball_loss",
    "risk_sets",
    "squared_loss",
]
