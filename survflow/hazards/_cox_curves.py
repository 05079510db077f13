"""What a fitted Cox model predicts: its baselines, curves and bands."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import logsumexp
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError, warn
from survflow.core import Distribution, Steps, combine_causes, predicting
from survflow.data import Cause, Covariates, Schema
from survflow.hazards._covariance import normal_draws
from survflow.hazards._linear import LinearModel, Rows
from survflow.hazards._partial_fit import PartialFit
from survflow.hazards._robust_draws import robust_draws
from survflow.hazards._spans import gather
from survflow.hazards._strata import find_strata, running_sums, strata_codes
from survflow.hazards._stratified_steps import FrailSteps, StratifiedSteps, Subdistribution

LARGEST_LOG_JUMP = 345.0
_MOST_BLOCKS, _MOST_CELLS = 512, 1 << 20


class CoxCurves(LinearModel):
    """The half of `Cox` that reads the fitted state, and never sees an outcome."""

    fine_gray: Cause
    strata_: np.ndarray
    strata_follow_up_: np.ndarray
    event_shares_: np.ndarray
    strata_schema_: Schema
    influences_: dict[str, list[np.ndarray]] | None = None  # for robust bands

    @property
    def baseline_(self) -> Distribution:
        """The distribution at the features' training mean: one row, or one for each of `strata_names_`."""
        check_is_fitted(self, "slopes_")
        stratum = np.arange(len(self.strata_names_))
        return self._distribution(self._log_ratios(np.zeros((len(stratum), self.slopes_.shape[1]))), stratum)

    @property
    def strata_names_(self) -> list[tuple[str, ...]]:
        """For each stratum, its level in each column of `strata`."""
        check_is_fitted(self, "slopes_")
        levels = [column.levels or () for column in self.strata_schema_.columns]
        return [tuple(own[code] for own, code in zip(levels, codes, strict=True)) for codes in self.strata_]

    @property
    def strata_columns_(self) -> list[str]:
        """The columns of X that make the strata."""
        check_is_fitted(self, "slopes_")
        return self.strata_schema_.names

    def predict_distribution(self, X: Covariates) -> Distribution:
        """A step curve for each row of `X`, which has shape (rows, columns)."""
        (features, offset), stratum = self._rows(X)
        if self.baseline_underflows_:
            warn(
                "The baseline hazard falls by more than 12 orders of magnitude, so risks from a late age on, "
                "or along a path, lose their digits. If a column drifts with time, take its trend out."
            )
        return self._distribution(self._log_ratios(features, offset), stratum)

    @predicting
    def predict(self, X: Covariates) -> np.ndarray:
        """The log hazard ratio to the training mean. Causes are averaged by their share of the events.

        Args:
            X: The covariates, of shape (rows, columns).

        Returns:
            An array of shape (rows,), higher for an earlier event.
        """
        features, offset = self._rows(X)[0]
        return offset + logsumexp(features @ self.slopes_.T + np.log(self.event_shares_), axis=1)

    def _frailty_variance(self, cause: int) -> float:
        return float(np.ravel(self.frailty_variance_)[cause]) if hasattr(self, "frailty_variance_") else 0.0

    def _rows(self, X: Covariates) -> tuple[Rows, np.ndarray]:
        """Each row's features and stratum."""
        check_is_fitted(self, "slopes_")
        if not (schema := self.strata_schema_).columns:
            rows = self._features(X)
            return rows, np.zeros(len(rows.offset), int)
        frame = self.schema_.align(X)
        return self._features(frame), find_strata(self.strata_, strata_codes(schema, frame))

    def _set_baselines(self, fits: list[PartialFit]) -> None:
        self.baseline_times_, self.baseline_edges_ = [fit.times for fit in fits], []
        self.baseline_curves_, self.baseline_spread_, self.baseline_underflows_ = [], [], False
        for fit, offset in zip(fits, self.offsets_, strict=True):
            edges = np.searchsorted(fit.stratum, np.arange(len(self.strata_) + 1))
            sizes = np.exp(np.minimum(fit.jumps.log_sizes + offset, LARGEST_LOG_JUMP))
            curve = running_sums(sizes, edges)
            self.baseline_edges_.append(edges)
            self.baseline_curves_.append(curve)
            self.baseline_spread_.append(summarise_jumps(sizes, fit.jumps.events, fit.jumps.means, edges))
            self.baseline_underflows_ |= fit.converged and bool(np.any(sizes <= 1e-12 * curve))

    def _distribution(self, log_ratios: np.ndarray, stratum: np.ndarray, curves: Any = None) -> Distribution:
        parts: list[Distribution] = []
        for cause, times in enumerate(self.baseline_times_):
            curve = np.minimum((curves or self.baseline_curves_)[cause], 1e150)
            multiplier = np.exp(log_ratios[cause])
            variance = self._frailty_variance(cause)
            if len(self.strata_) <= 1 and self.fine_gray is None and not variance:
                parts.append(Steps(times, curve[None], stratum, multiplier, self.follow_up_))
                continue
            fields = times, curve, self.baseline_edges_[cause], self.strata_follow_up_, stratum, multiplier
            if self.fine_gray is not None:
                return Subdistribution(*fields, self.causes_)
            parts.append(FrailSteps(*fields, variance) if variance else StratifiedSteps(*fields))
        return combine_causes(parts, self.causes_)

    def _posterior(self, X: Covariates, n: int) -> Callable[[slice], Iterator[Distribution]]:
        self._require_covariance()
        if hasattr(self, "frailty_variance_"):
            raise InputError(
                "A model with frailty has no bands. Fit it without frailty: the bands are then robust, by "
                "subject, and are also for the mean over subjects."
            )
        ((features, offset), stratum), width = self._rows(X), self.slopes_.shape[1]
        if robust := self.influences_:
            by_cause = robust_draws(robust, n)
        else:
            by_cause = [
                normal_draws(matrix, n, cause) for cause, matrix in enumerate(self.parameter_covariance_)
            ]
        centers = np.array([spread["center"] for spread in self.baseline_spread_])

        def baseline(cause: int, draw: int) -> np.ndarray:
            edges, shift = self.baseline_edges_[cause], by_cause[cause][draw]
            seed = None if robust else (cause, draw)
            curve = draw_curve(
                self.baseline_curves_[cause], edges, self.baseline_spread_[cause], shift[:width], seed
            )
            return moved_curve(curve, edges, robust["knots"][cause], shift[width:]) if robust else curve

        def draws(rows: slice) -> Iterator[Distribution]:
            for draw, shifts in enumerate(np.stack([own[:, :width] for own in by_cause], axis=1)):
                moves = shifts @ features[rows].T - np.sum(shifts * centers, axis=1, keepdims=True)
                curves = [baseline(cause, draw) for cause in range(len(by_cause))]
                yield self._distribution(
                    self._log_ratios(features[rows], moves + offset[rows]), stratum[rows], curves
                )

        return draws

    def _coef_covariance(self) -> np.ndarray:
        return self.parameter_covariance_


def summarise_jumps(
    sizes: np.ndarray, events: np.ndarray, means: np.ndarray, edges: np.ndarray
) -> dict[str, np.ndarray]:
    """What `draw_curve` needs to know about the baseline's jumps.

    Neighbouring jumps share one mean of the features, which keeps the saved model small.

    Args:
        sizes: The jumps of the baseline, stratum by stratum.
        events: Each jump's effective number of events: one over the variance of its logarithm, if the
            coefficients were known.
        means: Minus the gradient of that logarithm in the coefficients, (jumps, features).
        edges: Where each stratum's jumps begin, and the last one's end.
    """
    counts = np.diff(edges)
    stratum = np.repeat(np.arange(len(counts)), counts)
    most = int(np.clip(_MOST_CELLS // (len(counts) * max(means.shape[1], 1)), 1, _MOST_BLOCKS))
    rank = np.arange(len(sizes)) - edges[stratum]
    block = np.unique(stratum * most + rank * most // counts[stratum], return_inverse=True)[1]
    weights = np.maximum(sizes, 1e-300)
    block_means = gather(weights / np.bincount(block, weights)[block], block, block[-1] + 1, means)
    center = np.median(block_means, axis=0)
    return {"events": events, "lengths": np.bincount(block), "center": center, "means": block_means - center}


def draw_curve(
    curve: np.ndarray,
    edges: np.ndarray,
    summary: dict[str, np.ndarray],
    shift: np.ndarray,
    seed: tuple[int, int] | None,
) -> np.ndarray:
    """A plausible baseline for a row at `summary["center"]`, when the coefficients are off by `shift`.

    A jump made of d events is gamma with shape d, as under a flat prior on its logarithm, and it moves
    against the coefficients so as to keep explaining those events. To first order this is the variance of
    Tsiatis (1981), which R's `survfit` reports. Without a `seed`, the jumps only follow the coefficients.
    """
    sizes, starts = np.diff(curve, prepend=0.0), edges[:-1][np.diff(edges) > 0]
    sizes[starts] = curve[starts]
    if seed is not None:
        sizes *= np.random.default_rng(seed).standard_gamma(summary["events"]) / summary["events"]
    pull = np.exp(np.clip(-summary["means"] @ shift, -30.0, 30.0))
    return running_sums(sizes * np.repeat(pull, summary["lengths"]), edges)


def moved_curve(curve: np.ndarray, edges: np.ndarray, knots: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The baseline with its logarithm moved by `moves` at the jumps `knots`, and kept from falling."""
    moved = curve * np.exp(np.clip(np.interp(np.arange(len(curve)), knots, moves), -30.0, 30.0))
    return running_sums(moved, edges, largest=True)
