"""A panel's covariates, outcome and periods, as `io.read_panel` gives them."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from survflow._errors import unchecked
from survflow.data._screen import screen
from survflow.data.panels._table import TrainingPanel
from survflow.runtime import hash_data, run_record

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

Model = TypeVar("Model", bound="BaseEstimator")


@dataclasses.dataclass(frozen=True, repr=False)
class Panel:
    """The rows at risk of a panel, as `read_panel` gives them.

    Attributes:
        X: The covariates, with the joined macro columns: (rows, columns). The index is each row's position
            in the file, or its label in the DataFrame.
        y: The outcome, (rows,). Each row covers the ages (entry, time] of one subject.
        weights: The case weights, (rows,), or None.
        period: Each row's reporting period, such as "2008-06" or "2008Q2".
        vintage: The year in which each row's subject began. None if the table gave its own intervals.
        past: With `state`, the outcome of the rows before these, as `metrics.backtest` takes it.
    """

    X: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray | None
    period: pd.Categorical
    vintage: pd.Categorical | None
    past: np.ndarray
    _training: TrainingPanel
    _description: str

    def fit(self, model: Model, **training: Any) -> Model:
        """Fit `model` to these rows, and have it remember how they were read.

        `read_panel(..., model=model)`, `risk.read_book` and the commands then read another panel in the same
        way, with the same macro values. A model without a `resolution` is given the panel's period as one.

        Args:
            model: A survival model, or for a panel of states a `MultiState`. It is fitted in place.
            training: Further arguments of its `fit`, such as a flow's `validation` or `checkpoint`.

        Returns:
            The model, fitted.
        """
        screen(self.X, self.y)
        if self._training.columns.step:  # a panel dates an event only to its period
            steps = self.y["time"] / self._training.columns.step
            resolution = self._training.columns.step if np.allclose(steps, steps.round()) else "auto"
            unset = [key for key, value in model.get_params().items() if value is None]
            model.set_params(**{key: resolution for key in unset if key.rpartition("__")[2] == "resolution"})
        weights = {} if self.weights is None else {"sample_weight": self.weights}
        unchecked(model.fit, self.X, self.y, **weights, **training)
        self._training.attach(model, self.X, self.y, self.weights)
        plain = {key: value for key, value in model.get_params(deep=False).items() if np.isscalar(value)}
        model.run_ = run_record(plain, hash_data(self.X, self.y, self.weights))
        return model

    def __repr__(self) -> str:
        return f"<Panel. {self._description}>"
