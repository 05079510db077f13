"""The flow as Equinox modules."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

if TYPE_CHECKING:
    from survflow.nn._bases import BASES
    from survflow.nn._conditioner import Conditioner
    from survflow.nn._field import BASIS_KINDS, GatedField
    from survflow.nn._flow import AFFINE_CONTROLS, ConditionalFlow, Hazards
    from survflow.nn._layers import Perceptron
    from survflow.nn._parameters import flatten, unflatten
    from survflow.nn._solve import ADJOINTS, Solver
else:
    __getattr__ = on_first_use(__name__)
