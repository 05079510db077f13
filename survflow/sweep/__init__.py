"""Searches over a model's settings, on Optuna. Internal: `survflow sweep` is their face."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

if TYPE_CHECKING:
    from survflow.sweep._search import Search, leaderboard, records
    from survflow.sweep._space import Space
    from survflow.sweep._storage import open_storage
    from survflow.sweep._study import Study
    from survflow.sweep._validation import CrossValidation
    from survflow.sweep._workers import run_workers
else:
    __getattr__ = on_first_use(__name__)
