"""Why a model predicts what it does: contributions, effects and contrasts, for any survival model."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use
from survflow.explain._contributions import contributions
from survflow.explain._standardised import contrast, effect

__all__ = ["contrast", "contributions", "effect"]

if TYPE_CHECKING:  # For the other packages. Only `__all__` is public.
    from survflow.explain._ages import Seasoned, read_with_ages
    from survflow.explain._contributions import Contributions
    from survflow.explain._standardised import Contrast
else:
    __getattr__ = on_first_use(__name__)
