"""What a model offers when it knows how uncertain its own fit is."""

import abc
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from survflow.core._arguments import checked_times
from survflow.core._distribution import Distribution
from survflow.core._estimator import SurvivalModel
from survflow.core._guards import checking, predicting
from survflow.data import Cause, Covariates, as_frame, check_integer, check_number
from survflow.runtime import row_slices

_DEFAULT_DRAWS = 200
_BAND_CELLS = 1 << 23  # draws times rows times times, held at once


class Uncertain(SurvivalModel):
    """A survival model with a posterior. Subclasses define `_posterior`."""

    @abc.abstractmethod
    def _posterior(self, X: Covariates, n: int) -> Callable[[slice], Iterable[Distribution]]:
        """A function from a slice of the rows of `X` to their distribution under each of `n` draws.

        Draw i has the same parameters whatever the rows, so that two predictions can be compared by draw.
        """

    def _draw_counts(self) -> tuple[int, int]:
        """How many draws `posterior_distributions` gives by default, and how many make a band."""
        return _DEFAULT_DRAWS, 500

    @predicting
    def posterior_distributions(self, X: Covariates, n: int | None = None) -> list[Distribution]:
        """The prediction under each of `n` plausible fits. Their spread is the uncertainty of the model.

        Args:
            X: The covariates, (rows, columns).
            n: The number of draws from the posterior; by default up to 200.

        Returns:
            One `Distribution` for each draw, as `risk.simulate` takes them. A draw has the same parameters
            in every call.
        """
        check_is_fitted(self)
        return list(
            self._posterior(X, self._draw_counts()[0] if n is None else check_integer(n, "n"))(slice(None))
        )

    def credible_band(
        self, X: Covariates, times: ArrayLike, level: float = 0.95, cause: Cause = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise bounds on the survival, or on the incidence of `cause`.

        Args:
            X: The covariates, (rows, columns).
            times: Times shared by all rows, or a matrix with a row for each.
            level: The probability that the band holds the true value at any one row and time.
            cause: The label of a competing cause.

        Returns:
            The lower and the upper bounds, each (rows, times).
        """
        check_is_fitted(self)
        tail, n = (1 - check_number(level, "level", 0, 1)) / 2, self._draw_counts()[1]
        with checking(self, X, times):
            draws, count = self._posterior(X, n), len(as_frame(X))
            grid = checked_times(next(iter(draws(slice(None)))), times)
            band = np.empty((2, count, grid.shape[1]))
            for rows in row_slices(count, _BAND_CELLS // (n * max(grid.shape[1], 1))):
                own = grid if len(grid) == 1 else grid[rows]
                curves = [
                    d.survival(own, warn=False) if cause is None else d.incidence(own, cause, warn=False)
                    for d in draws(rows)
                ]
                band[:, rows] = np.quantile(curves, [tail, 1 - tail], axis=0)
        return band[0], band[1]
