"""Any survival model in the body, and a Pareto law in the tail."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError, unchecked
from survflow.core import AnyModel, Distribution, Estimator, SurvivalModel, fit_copy, is_model
from survflow.data import Covariates, as_floats, by_label, is_outcome, outcome, refuse_rows
from survflow.extremes._conditional import ConditionalTail
from survflow.extremes._gpd import GPDFit
from survflow.extremes._pareto import GeneralizedPareto, join
from survflow.storage import saveable


@by_label("body", "X")
def join_tail(body: Distribution, tail: GPDFit | Estimator, X: Covariates | None = None) -> Distribution:
    """`body` up to the threshold of `tail`, and the Pareto law of `tail` for the share that outlives it.

    The survival is continuous at the threshold, but the density may step there.

    Args:
        body: A distribution with one kind of event, such as `model.predict_distribution(X)`.
        tail: A `fit_gpd` result, or a fitted `ConditionalTail`, `ParetoTree` or `ParetoForest`.
        X: The covariates of the body's rows, of shape (rows, columns), if the tail depends on any.

    Returns:
        A distribution with the same rows as `body`.

    Example:
        >>> join_tail(model.predict_distribution(X), fit_gpd(months, threshold=24, event=default))
    """
    if not isinstance(body, Distribution):
        raise InputError("body must be a Distribution. Pass model.predict_distribution(X).")
    if isinstance(tail, GPDFit):
        return join(body, tail._pareto(len(body)))
    _check_tail(tail)
    check_is_fitted(tail)
    if X is None and tail.schema_.columns:
        raise InputError("The tail depends on covariates. Pass X, the rows that the body was predicted for.")
    X = np.empty((len(body), 0)) if X is None else X
    if isinstance(tail, ConditionalTail):
        law = tail._pareto(X)
    else:
        shape, threshold = unchecked(tail.tail_index, X), tail.threshold_
        law = GeneralizedPareto(np.full(len(shape), threshold), unchecked(tail.tail_scale, X), shape, np.inf)
    if len(law) != len(body):
        raise InputError(f"X has {len(law)} rows but the body has {len(body)}. Predict it for the same rows.")
    return join(body, law)


@saveable("extremes.ParetoTailed")
class ParetoTailed(SurvivalModel):
    """Fits `body` and `tail` to the same data, and answers with `join_tail` of the two.

    Args:
        body: Any survival model, such as `FlowSurvival()`, or a Pipeline or a search that ends in one.
        tail: `ConditionalTail`, `ParetoTree` or `ParetoForest`. By default `ConditionalTail(max_share=0.1)`:
            the body covers ordinary times, so the tail can start far out.

    Attributes:
        body_, tail_: The fitted clones.
    """

    def __init__(self, body: AnyModel, tail: Estimator | None = None) -> None:
        self.body = body
        self.tail = tail

    def fit(self, X: Covariates, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit a clone of the body and one of the tail.

        Args:
            X: The covariates, of shape (rows, columns).
            y: A right-censored outcome, or plain values of 0 or more, of shape (rows,).
            sample_weight: How many cases each row stands for. Shape (rows,).

        Returns:
            The fitted model.
        """
        if isinstance(self.body, type) or not is_model(self.body):
            raise InputError(f"body is {self.body!r}. Give a survival model, such as FlowSurvival().")
        tail = ConditionalTail(max_share=0.1) if self.tail is None else _check_tail(self.tail)
        if not is_outcome(y):
            values = as_floats(y, "y")
            remedy = "A survival model takes none below 0. fit_gpd, ConditionalTail and ParetoTree do."
            refuse_rows(values < 0, "y is negative", remedy, values)
            y = outcome(values, True)
        self._start_fit(X, y, sample_weight)
        self.tail_ = clone(tail).fit(X, y, sample_weight)
        self.body_ = fit_copy(self.body, X, y, sample_weight)
        self.resolution_ = getattr(self.body_, "resolution_", None)
        self._remember_columns(self.tail_.schema_)
        return self

    def predict_distribution(self, X: Covariates) -> Distribution:
        """The joined distribution for each row of `X`, which has shape (rows, columns)."""
        check_is_fitted(self)
        return join_tail(self.body_.predict_distribution(X), self.tail_, X)


def _check_tail(tail: Any) -> Any:
    if isinstance(tail, type) or not (isinstance(tail, ConditionalTail) or hasattr(tail, "tail_scale")):
        raise InputError(f"tail is {tail!r}. Give a ConditionalTail(), a ParetoTree() or a ParetoForest().")
    return tail
