"""Figures and reports."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use
from survflow.plots._backfitting import hazard_factor, hazard_factors
from survflow.plots._backtest import backtest_report
from survflow.plots._curves import risk_groups, survival_curves
from survflow.plots._ecl import ecl_report
from survflow.plots._economies import fan_chart
from survflow.plots._explanations import contrast, contributions, effect
from survflow.plots._gradients import gradient_importances
from survflow.plots._inference import kaplan_meier, proportionality
from survflow.plots._report import report
from survflow.plots._scores import brier_scores, calibration, d_calibration, importances
from survflow.plots._states import moves, occupation
from survflow.plots._stress import stress_report
from survflow.plots._sweep_report import sweep_report
from survflow.plots._tails import hill, leaf_qq, mean_excess, tail_index, tail_qq
from survflow.plots._trees import tree_diagram

__all__ = [
    "backtest_report",
    "brier_scores",
    "calibration",
    "contrast",
    "contributions",
    "d_calibration",
    "ecl_report",
    "effect",
    "fan_chart",
    "gradient_importances",
    "hazard_factor",
    "hazard_factors",
    "hill",
    "importances",
    "kaplan_meier",
    "leaf_qq",
    "mean_excess",
    "moves",
    "occupation",
    "proportionality",
    "report",
    "risk_groups",
    "stress_report",
    "survival_curves",
    "sweep_report",
    "tail_index",
    "tail_qq",
    "tree_diagram",
]

if TYPE_CHECKING:  # For the other packages. Only `__all__` is public.
    from survflow.plots._curves import save_against_truth
    from survflow.plots._inference import groups_height
    from survflow.plots._page import Page
    from survflow.plots._reserve_report import open_claims_page, run_off_page
    from survflow.plots._style import save_figure
    from survflow.plots._sweep_report import sweep_page
    from survflow.plots._tail_report import add_curve, add_leaves, tail_page
else:
    __getattr__ = on_first_use(__name__)
