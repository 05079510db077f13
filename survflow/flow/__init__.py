"""Conditional continuous normalizing flows for a time to an event."""

import sys
from typing import TYPE_CHECKING

from survflow._exports import on_first_use
from survflow.flow._estimator import FlowSurvival
from survflow.flow.multilevel._estimator import MultilevelFlow
from survflow.storage import restore_old_modules

__all__ = ["FlowSurvival", "MultilevelFlow"]

restore_old_modules(sys.modules[__name__])

if TYPE_CHECKING:  # For the other packages. Only `__all__` is public.
    from survflow.flow._doctor_cases import DOCTOR_CASES
    from survflow.flow._job import Job, Validation, checked_validation
    from survflow.flow._together import fit_together
    from survflow.flow.training._checkpoint import Checkpointer, began_whole
    from survflow.flow.training._fitting import Fitting
    from survflow.flow.training._mesh import RowMesh
    from survflow.flow.training._objectives import Batch
    from survflow.flow.training._pilot import is_worth_sharing
else:
    __getattr__ = on_first_use(__name__)
