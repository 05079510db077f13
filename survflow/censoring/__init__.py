"""Nonparametric estimators, censoring weights and the losses that use them."""

from survflow.censoring._beran import Beran, KNNBeran
from survflow.censoring._marginal import AalenJohansen, KaplanMeier, NelsonAalen
from survflow.censoring._weights import effective_sample_size, ipcw_weights

__all__ = [
    "AalenJohansen",
    "Beran",
    "KNNBeran",
    "KaplanMeier",
    "NelsonAalen",
    "effective_sample_size",
    "ipcw_weights",
]
