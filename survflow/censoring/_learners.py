"""A linear and a neural regressor in JAX, for `IPCWRegressor` to wrap."""

from typing import Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError
from survflow.censoring._learning import Layers, fit_linear, fit_network, forward
from survflow.core import Estimator, predicting
from survflow.data import (
    Covariates,
    Encoder,
    Seed,
    as_floats,
    as_seed,
    check_choice,
    check_integer,
    check_number,
    check_weights,
    is_outcome,
    refuse_rows,
)
from survflow.runtime import bucket, pad_rows
from survflow.storage import saveable


class Learner(RegressorMixin, Estimator):
    """Encodes the table, standardises the target, and fits `layers_`."""

    loss: str
    quantile: float
    alpha: float

    def fit(self, X: Covariates, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Learn a plain number for each row. For censored data, wrap the regressor in `IPCWRegressor`.

        Args:
            X: The covariates, (rows, columns).
            y: (rows,) The numbers to predict.
            sample_weight: (rows,) Case weights of 0 or more.

        Returns:
            The model itself.
        """
        check_choice(self.loss, "loss", ("squared", "absolute", "pinball"))
        if check_number(self.quantile, "quantile", 0, 1) != 0.5 and self.loss != "pinball":
            raise InputError(f'quantile is {self.quantile}, but only loss="pinball" uses it. Set that loss.')
        check_number(self.alpha, "alpha", ends="[)")
        if is_outcome(y):
            raise InputError(f"y is a censored outcome. Fit IPCWRegressor({type(self).__name__}()) to it.")
        target = as_floats(y, "y", np.shape(X)[0] if np.ndim(X) else None)
        refuse_rows(np.isinf(target), "y is infinite", "Give a finite value or remove the row.")
        weights = check_weights(sample_weight, len(target))
        self.encoder_ = Encoder.learn(X, weights)
        self._remember_columns(self.encoder_.schema)
        self.center_ = float(np.average(target, weights=weights))
        self.scale_ = float(np.average(np.abs(target - self.center_), weights=weights)) or 1.0
        size = bucket(len(target), 256)
        layers = self._fit_layers(
            pad_rows(self.encoder_.transform(X), size),
            pad_rows((target - self.center_) / self.scale_, size),
            np.pad(weights / weights.sum(), (0, size - len(target))),
        )
        self.layers_ = jax.device_get(layers)
        return self

    @predicting
    def predict(self, X: Covariates) -> np.ndarray:
        """The mean, the median or the quantile of `y`, whichever `loss` aims at.

        Args:
            X: The covariates, (rows, columns).

        Returns:
            The predictions, (rows,).
        """
        check_is_fitted(self)
        return self.center_ + self.scale_ * forward(self.layers_, self.encoder_.transform(X), np)

    def _fit_layers(self, features: np.ndarray, target: np.ndarray, weights: np.ndarray) -> Layers:
        penalty = float(self.alpha) / (2 if self.loss == "absolute" else 1)  # twice the pinball loss at 0.5
        return fit_linear(
            features, target, weights, penalty, float(self.quantile), squared=self.loss == "squared"
        )


@saveable("censoring.LinearRegressor")
class LinearRegressor(Learner):
    """Weighted linear regression of a mean, a median or a quantile.

    Args:
        loss: "squared", "absolute" or "pinball".
        quantile: The quantile that the pinball loss aims at.
        alpha: A ridge penalty. The fit minimises the mean loss plus `alpha` times the sum of the squared
            slopes, with the features and the target standardised.
    """

    def __init__(self, loss: str = "squared", *, quantile: float = 0.5, alpha: float = 0.0) -> None:
        self.loss = loss
        self.quantile = quantile
        self.alpha = alpha

    @property
    def coef_(self) -> np.ndarray:
        """The slope of each feature of `encoder_.names`, in its own unit."""
        return self.scale_ * self.layers_[0][0][:, 0] / self.encoder_.scale

    @property
    def intercept_(self) -> float:
        """The prediction where every feature is 0."""
        return float(
            self.center_ + self.scale_ * float(self.layers_[0][1][0]) - self.coef_ @ self.encoder_.center
        )


@saveable("censoring.NeuralRegressor")
class NeuralRegressor(Learner):
    """`LinearRegressor` plus a tanh network, trained by AdamW and stopped early on a fifth of the rows.

    Args:
        loss: "squared", "absolute" or "pinball".
        quantile: The quantile that the pinball loss aims at.
        alpha: The penalty of the linear fit that training starts from.
        hidden: The width of each hidden layer.
        max_steps: The most steps of 128 rows each.
        learning_rate: The step size of AdamW.
        random_state: Decides the first weights, the batches and the rows that are held out.
    """

    def __init__(
        self,
        loss: str = "squared",
        *,
        quantile: float = 0.5,
        alpha: float = 1e-3,
        hidden: tuple[int, ...] = (32, 32),
        max_steps: int = 2000,
        learning_rate: float = 3e-3,
        random_state: Seed = None,
    ) -> None:
        self.loss = loss
        self.quantile = quantile
        self.alpha = alpha
        self.hidden = hidden
        self.max_steps = max_steps
        self.learning_rate = learning_rate
        self.random_state = random_state

    def _fit_layers(self, features: np.ndarray, target: np.ndarray, weights: np.ndarray) -> Layers:
        seed, rows = as_seed(self.random_state), np.flatnonzero(weights)
        if len(rows) < 5:
            raise InputError(f"NeuralRegressor needs 5 or more rows, not {len(rows)}. Use LinearRegressor.")
        generator = np.random.default_rng(seed)
        held = np.isin(np.arange(len(weights)), generator.permutation(rows)[::5])
        training = weights * ~held
        return fit_network(
            super()._fit_layers(features, target, training / training.sum()),
            features,
            target,
            training,
            weights * held * len(weights),
            check_number(self.learning_rate, "learning_rate"),
            float(self.quantile),
            key=jax.random.key(generator.integers(2**31)),
            hidden=tuple(check_integer(width, "Each hidden width") for width in np.atleast_1d(self.hidden)),
            steps=check_integer(self.max_steps, "max_steps"),
            squared=self.loss == "squared",
        )
