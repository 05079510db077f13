"""The device kernels by name. One that only repeats the operations of another is left out."""

from survflow.doctor import _censoring_cases as censoring
from survflow.doctor import _extremes_cases as extremes
from survflow.doctor import _flow_cases as flow
from survflow.doctor import _gradients_cases as gradients
from survflow.doctor import _hazards_cases as hazards
from survflow.doctor import _metrics_cases as metrics
from survflow.doctor import _risk_cases as risk
from survflow.doctor._kernel import Kernel, in_float64

KERNELS = {
    "flow_training": Kernel(flow.training, joint=True),
    "flow_held_out": Kernel(flow.held_out, joint=True),
    # Rounding may change the steps. Two runs, forward and back, take tens, and each may err by the tolerance.
    # The callbacks are diffrax's checks on the arguments of its backward solve.
    "flow_backsolve": Kernel(flow.backsolve, tolerance=100 * flow.SOLVER_TOLERANCE, calls_host=True),
    "flow_rows": Kernel(flow.rows, tolerance=2**-22),  # at most three roundings, of 2**-24 each
    "flow_curves": Kernel(flow.curves),
    "flow_gradient": Kernel(flow.gradient),
    "flow_sampling": Kernel(flow.sampling),
    "multilevel": in_float64(flow.multilevel),
    "beran": Kernel(censoring.beran),
    "beran_curves": Kernel(censoring.beran_curves),
    "bandwidths": Kernel(censoring.bandwidths),
    "kaplan_meier": Kernel(censoring.kaplan_meier),
    "linear_regression": Kernel(censoring.linear_regression),
    "defaults": Kernel(risk.defaults, tolerance=risk.ONE_DEFAULT),
    "default_paths": Kernel(risk.default_paths, tolerance=risk.ONE_DEFAULT),
    "contributions": Kernel(risk.contributions, tolerance=risk.ONE_DEFAULT),
    "neighbours": Kernel(gradients.neighbours),
    "local_lasso": Kernel(gradients.lasso),
    "screening": Kernel(gradients.screening),
    "tail_index": Kernel(extremes.tail_index),
    "tail_threshold": Kernel(extremes.tail_threshold),
    "backfitting": in_float64(hazards.backfitting),
    "concordance": in_float64(metrics.concordance),
    "ranked_pairs": in_float64(metrics.ranked_pairs),
    "brier": in_float64(metrics.brier),
}
