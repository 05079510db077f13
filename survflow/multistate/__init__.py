"""Subjects that move between states: the model, and each subject's future. Internal."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

if TYPE_CHECKING:
    from survflow.multistate._defaults import default_states, loss_states, named_default, workout_states
    from survflow.multistate._doctor_cases import DOCTOR_CASES
    from survflow.multistate._estimator import MultiState
    from survflow.multistate._fitting import cause_label
    from survflow.multistate._future import Future
    from survflow.multistate._histories import Histories, state_positions
    from survflow.multistate._on_panel import PanelForecasts
    from survflow.multistate._past import Past
    from survflow.multistate._process import Process
    from survflow.multistate._projection import project
    from survflow.multistate._step import Readout
    from survflow.multistate._transitions import State, Transitions
else:
    __getattr__ = on_first_use(__name__)
