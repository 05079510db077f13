"""Searches over an estimator's settings, by cross-validation. They need the `sweep` extra."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

__all__ = ["search"]

if TYPE_CHECKING:  # Only `__all__` is public. The rest is for the other packages.
    from survflow.sweep._folds import Folds, out_of_time
    from survflow.sweep._python import require_optuna, search
    from survflow.sweep._search import leaderboard
    from survflow.sweep._space import Space
    from survflow.sweep._sweep import Sweep, best_trial
    from survflow.sweep._trials import Trials
    from survflow.sweep._validation import CrossValidation
else:
    __getattr__ = on_first_use(__name__)
