"""The flow as Equinox modules, for your own models and training loops."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use
from survflow.nn._law import Law
from survflow.nn._likelihood import log_likelihood

__all__ = ["Flow", "Law", "as_distribution", "log_likelihood"]

# Only `__all__` is public. `Flow` needs diffrax and `as_distribution` pandas, so they load on first use.
if TYPE_CHECKING:
    from survflow.nn._as_distribution import as_distribution
    from survflow.nn._bases import BASES
    from survflow.nn._conditioner import Conditioner, call_network
    from survflow.nn._distribution import FlowDistribution
    from survflow.nn._doctor_cases import DOCTOR_CASES
    from survflow.nn._dropout import Dropout, scrambled
    from survflow.nn._effects import Effects, shifted, shifted_parts
    from survflow.nn._field import BASIS_KINDS, GatedField
    from survflow.nn._flow import Flow
    from survflow.nn._law import curves_of, make_law
    from survflow.nn._layers import Perceptron, matmul
    from survflow.nn._levels import Levels
    from survflow.nn._member import Member, as_rows
    from survflow.nn._network import Network
    from survflow.nn._parameters import by_name, flatten, from_names, named_shapes, split_members, unflatten
    from survflow.nn._prior import declared, filled
    from survflow.nn._refining import choose_knots, choose_steps
    from survflow.nn._solve import ADJOINTS, Solver
    from survflow.nn._solved import hazard_solver
    from survflow.nn._table import Knots, Table
    from survflow.nn._tabulating import Source, TabulatedFlow
    from survflow.nn._time_map import AFFINE_CONTROLS, TimeMap
    from survflow.nn._timeline import MASS_WIDTH, Timeline, Warp
else:
    __getattr__ = on_first_use(__name__)
