"""The distribution, the censored likelihood and the estimator base. Internal."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

if TYPE_CHECKING:
    from survflow.core._arguments import checked_shape, checked_times, time_of_each_row
    from survflow.core._causes import cause_position, find_cause
    from survflow.core._competing import (
        Competing,
        cause_hazards,
        combine_causes,
        competing_risks,
        step_distribution,
    )
    from survflow.core._concordance import (
        NO_PAIRS,
        Rivals,
        RivalsAtRisk,
        dense_ranks,
        harrell_concordance,
        weight_below,
    )
    from survflow.core._derived import Joined, changed_hazards, follow_paths
    from survflow.core._distribution import Distribution, Remaining, warn_of_extrapolation
    from survflow.core._estimator import Estimator, SurvivalModel
    from survflow.core._folds import deal_folds
    from survflow.core._guards import checking, predicting
    from survflow.core._integrator import extrapolated, hazard_rises, mean_survival, piece_chances
    from survflow.core._kernels import KERNELS, profile, spread, squared_distances
    from survflow.core._likelihood import distribution_log_likelihood, log_likelihood
    from survflow.core._neighbours import Neighbours, nearest
    from survflow.core._numerics import (
        NEGLIGIBLE_SURVIVAL,
        PAST_ROUNDING,
        add_ages,
        first_time_at,
        narrow_as_exact,
        side_by_side,
    )
    from survflow.core._observations import Observations, choose_resolution, observe
    from survflow.core._pipelines import AnyModel, as_model, final_step, fit_copy, is_model, weight_route
    from survflow.core._posterior import diagnose, import_numpyro, run_nuts, run_variational
    from survflow.core._staged import SLOPES, Staged, log_of, ramps
    from survflow.core._steps import CERTAIN, LEAST_SURVIVAL, DeferredSteps, Steps
    from survflow.core._uncertain import Uncertain
else:
    __getattr__ = on_first_use(__name__)
