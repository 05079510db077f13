"""What the Cox and Weibull estimators share."""

import abc
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError
from survflow.core import Uncertain
from survflow.data import (
    Column,
    Covariates,
    Encoder,
    Outcome,
    Schema,
    as_frame,
    check_number,
    has_names,
    level_text,
    require_every_cause,
)
from survflow.hazards._formula import MOST_FEATURES, Formula, parse_formula
from survflow.hazards._strata import strata_schema
from survflow.hazards._summary import Summary, quadratic_form, ratio_columns

_LARGEST_EXPONENT = 300.0
_FEW_SUBJECTS = 30
_FAR_MEAN = 30.0  # see `_set_offsets`


class Rows(NamedTuple):
    features: np.ndarray  # standardised
    offset: np.ndarray  # from the formula, less its training mean


class LinearModel(Uncertain):
    """A model whose log hazard for each cause moves by `features @ slopes_[cause]`."""

    slopes_: np.ndarray  # (causes, features), for standardised features
    formula: str | None
    formula_: Formula | None = None

    def __post_load__(self) -> None:
        if hasattr(self, "slopes_") and self.slopes_.shape != (
            len(self.causes_) or 1,
            len(self.encoder_.names),
        ):
            raise ValueError("its coefficients have the wrong shape")

    @property
    def term_names_(self) -> list[str]:
        """The terms of the formula, or else the columns that have coefficients."""
        check_is_fitted(self, "slopes_")
        return self.formula_.term_names if self.formula_ else self.encoder_.schema.names

    @property
    def coef_terms_(self) -> np.ndarray:
        """For each coefficient, its position in `term_names_`."""
        check_is_fitted(self, "slopes_")
        return (self.formula_ or self.encoder_).source

    def summary(self, level: float = 0.95) -> Summary:
        """The table of coefficients, with the likelihood-ratio test that all of them are 0.

        Args:
            level: The coverage of the hazard ratios' intervals.

        Returns:
            A DataFrame indexed by feature, or by cause and feature, with `coef`, `standard_error`,
            `hazard_ratio`, its bounds `lower` and `upper`, `z` and the two-sided `p_value`. Its `tests` holds
            the tests of the whole model, and its `terms` the Wald test of each whole term.
        """
        check_is_fitted(self, "slopes_")
        level = check_number(level, "level", 0, 1)
        coef, errors = np.ravel(self.coef_), np.ravel(self.standard_errors_)
        z = coef / np.maximum(errors, 1e-300)
        index = pd.Index(self.coef_names_, name="feature")
        if self.causes_:
            index = pd.MultiIndex.from_product([self.causes_, index], names=["cause", "feature"])
        columns = {"coef": coef, "standard_error": errors, **self._ratios(level)}
        table = Summary({**columns, "z": z, "p_value": 2 * special.ndtr(-np.abs(z))}, index)
        table.attrs = {
            "tests": self.tests_,
            "terms": self._term_tests(),
            "notes": self._notes(),
        }
        if not self.tests_:
            table.attrs["notes"].append("The release that saved this model kept no likelihood-ratio test.")
        return table

    @property
    def covariance_(self) -> np.ndarray:
        """The covariance of `coef_`: (features, features), or one such matrix for each cause."""
        self._require_covariance()
        covariance = self._coef_covariance() / self.encoder_.scale / self.encoder_.scale[:, None]
        cause, feature = np.nonzero(np.isinf(np.reshape(self.standard_errors_, self.slopes_.shape)))
        covariance[cause, feature, feature] = np.inf
        return self._by_cause(covariance)

    @abc.abstractmethod
    def _coef_covariance(self) -> np.ndarray:
        """(causes, features, features), for standardised features."""

    def _ratios(self, level: float) -> dict[str, np.ndarray]:
        return ratio_columns(np.ravel(self.coef_), np.ravel(self.standard_errors_), level)

    def _notes(self) -> list[str]:
        if not self.robust_:
            return []
        if self.n_subjects_ is None:
            return ["Standard errors are robust. The likelihood-ratio test takes the rows as independent."]
        few = " With so few, they tend to be too small." if self.n_subjects_ < _FEW_SUBJECTS else ""
        return [
            f"Standard errors are robust, from {self.n_subjects_:,} subjects.{few} The likelihood-ratio test "
            "has Rao and Scott's correction."
        ]

    def _term_tests(self) -> dict[Any, tuple[float, int]]:
        if self.parameter_covariance_ is None:
            return {}
        coef = np.reshape(self.coef_, self.slopes_.shape) * np.nan_to_num(self.encoder_.scale, posinf=0.0)
        tests = {}
        for cause, own, covariance in zip(self.causes_ or [None], coef, self._coef_covariance(), strict=True):
            for j, name in enumerate(self.term_names_):
                part = np.flatnonzero(self.coef_terms_ == j)
                tests[name if cause is None else (cause, name)] = quadratic_form(
                    own[part], covariance[np.ix_(part, part)]
                )
        return tests

    def _covariates_read(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.formula is None:
            return frame
        return frame[list(parse_formula(self.formula, list(frame.columns)).columns.values())]

    def _prepare(
        self, X: Covariates, y: np.ndarray, sample_weight: ArrayLike | None, *kinds: str
    ) -> tuple[Any, Outcome, np.ndarray]:
        """Check the data and the shared settings. X becomes a table, even if it is None."""
        check_number(self.alpha, "alpha", ends="[)")
        outcome, weights = self._start_fit(X, y, sample_weight, *kinds)
        require_every_cause(outcome, weights)
        self.n_subjects_ = int(np.count_nonzero(np.bincount(outcome.subject, weights)))
        return np.empty((len(outcome), 0)) if X is None else X, outcome, weights

    def _learn_features(self, table: Any, weights: np.ndarray, strata: Any = None) -> tuple[Rows, Schema]:
        """The training rows, and the columns of the strata, which the setting or the formula may name."""
        frame = as_frame(table)
        numbered = isinstance(table, pd.DataFrame) and not has_names(table) and table.columns.is_unique
        labels = tuple(map(level_text, table.columns)) if numbered else ()
        apart = strata_schema(() if strata is None else strata, frame, labels)
        self.formula_, offset = None, np.zeros(len(frame))
        if self.formula is None:
            design = frame.drop(columns=apart.names) if apart.columns else table
        else:
            terms = parse_formula(self.formula, list(frame.columns), apart.names)
            if terms.strata:  # again, since a dot leaves these out too
                apart = strata_schema([*apart.names, *terms.strata], frame, ())
                terms = parse_formula(self.formula, list(frame.columns), apart.names)
            self.formula_ = Formula.learn(terms, frame, weights)
            design, offset = self.formula_.expand(frame)
        self.encoder_ = Encoder.learn(design, weights, drop_first=True)
        if (width := len(self.encoder_.names)) > MOST_FEATURES:
            raise InputError(
                f"X expands to {width} features; {type(self).__name__} takes {MOST_FEATURES}. Select some."
            )
        read = (self.formula_.encoder if self.formula_ else self.encoder_).schema
        columns = {column.name: column for column in (*read.columns, *apart.columns)}
        # Columns without names go by position, so even those that a formula skips keep their place.
        used = [name for name in frame.columns if name in columns or not has_names(table)]
        self._remember_columns(
            Schema(tuple(columns.get(name, Column(name, None)) for name in used), has_names(table), labels)
        )
        self.coef_names_ = np.array(self.encoder_.names, object)
        in_order = tuple(column for column in self.schema_.columns if column.name in apart.names)
        return Rows(self.encoder_.transform(design), offset), Schema(in_order, True)

    def _features(self, X: Covariates) -> Rows:
        check_is_fitted(self, "slopes_")
        if self.formula_:
            design, offset = self.formula_.expand(self.schema_.align(X))
            return Rows(self.encoder_.transform(design), offset)
        features = self.encoder_.transform(X)
        return Rows(features, np.zeros(len(features)))

    def _set_offsets(self, log_ratios: np.ndarray) -> None:
        """Choose where each cause's baseline is kept, from some events' `log_ratios`, (rows, causes).

        That is at a log hazard ratio of 0, which is the training mean, unless an outlier has pulled that mean
        so far from the typical event that the baseline could overflow there.
        """
        middle = np.median(log_ratios, axis=0)
        self.offsets_ = np.where(np.abs(middle) > _FAR_MEAN, middle, 0.0)

    def _log_ratios(self, features: np.ndarray, shifts: Any = 0.0) -> np.ndarray:
        """Each row's log hazard ratio to the saved baseline, plus `shifts`: (causes, rows)."""
        ratios = features @ self.slopes_.T - self.offsets_
        return np.clip(ratios.T + shifts, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)

    def _by_cause(self, values: np.ndarray) -> Any:
        """Drop the axis of causes if the outcome named none."""
        return values if self.causes_ else values[0]

    def _errors(self, covariance: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Standard errors in X's units, (causes, features). They are infinite for features not `kept`."""
        errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2))) / self.encoder_.scale
        return np.where(kept & np.isfinite(self.encoder_.scale), errors, np.inf)

    def _require_covariance(self) -> None:
        check_is_fitted(self, "slopes_")
        if self.parameter_covariance_ is None:
            raise InputError(
                f"This {type(self).__name__} model was saved by an earlier release, which kept no covariance "
                "of the coefficients. Fit it again to get one, and with it bands and posterior draws."
            )
