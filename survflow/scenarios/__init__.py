"""Paths of the economy, sampled from its history. Public under `survflow.risk`."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

if TYPE_CHECKING:
    from survflow.scenarios._generator import ScenarioGenerator
    from survflow.scenarios._paths import ScenarioPaths
else:
    __getattr__ = on_first_use(__name__)
