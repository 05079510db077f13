"""Any survival model in the body, and a Pareto law in the tail."""

from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError
from survflow.core import Distribution, SurvivalModel
from survflow.data import check_number
from survflow.extremes._conditional import ConditionalTail
from survflow.extremes._gpd import GPDFit
from survflow.extremes._pareto import GeneralizedPareto, as_outcome, join
from survflow.runtime import saveable


def join_tail(body: Distribution, tail: Any, X: Any = None) -> Distribution:
    """`body` up to the threshold of `tail`, and the Pareto law of `tail` for the share that outlives it.

    `tail` is a `fit_gpd` result, or a fitted `ConditionalTail`, `ParetoTree` or `ParetoForest` with the
    covariates `X` of the body's rows. The survival is continuous at the threshold; the density may step.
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
        shape, threshold = tail.tail_index(X), check_number(tail.threshold_, "The threshold", ends="[)")
        law = GeneralizedPareto(np.full(len(shape), threshold), tail.tail_scale(X), shape, np.inf)
    if len(law) != len(body):
        raise InputError(f"X has {len(law)} rows but the body has {len(body)}. Predict it for the same rows.")
    return join(body, law)


@saveable("extremes.ParetoTailed")
class ParetoTailed(SurvivalModel):
    """Fits `body` and `tail` to the same data, and answers with `join_tail` of the two.

    Args:
        body: Any survival model, such as `FlowSurvival()`.
        tail: `ConditionalTail`, `ParetoTree` or `ParetoForest`. By default `ConditionalTail(max_share=0.1)`:
            the body covers ordinary times, so the tail can start far out.

    Attributes:
        body_, tail_: The fitted clones.
    """

    def __init__(self, body: Any, tail: Any = None) -> None:
        self.body = body
        self.tail = tail

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if isinstance(self.body, type) or not hasattr(self.body, "predict_distribution"):
            raise InputError(f"body is {self.body!r}. Give a survival model, such as FlowSurvival().")
        tail, y = (
            ConditionalTail(max_share=0.1) if self.tail is None else _check_tail(self.tail),
            as_outcome(y),
        )
        self._start_fit(X, y, sample_weight)
        self.tail_ = clone(tail).fit(X, y, sample_weight)
        self.body_ = clone(self.body).fit(X, y, sample_weight)
        self.resolution_ = getattr(self.body_, "resolution_", None)
        self._remember_columns(self.tail_.schema_)
        return self

    def predict_distribution(self, X: Any) -> Distribution:
        check_is_fitted(self)
        return join_tail(self.body_.predict_distribution(X), self.tail_, X)


def _check_tail(tail: Any) -> Any:
    if isinstance(tail, type) or not (isinstance(tail, ConditionalTail) or hasattr(tail, "tail_scale")):
        raise InputError(f"tail is {tail!r}. Give a ConditionalTail(), a ParetoTree() or a ParetoForest().")
    return tail
