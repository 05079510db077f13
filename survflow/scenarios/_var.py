"""A Bayesian vector autoregression with fat tails and changing volatility.

Each equation has a Minnesota prior (Litterman, 1986), whose tightness on its own and on other lags
is chosen by the marginal likelihood. Each period is weighted as under a Student law whose scale follows a
GARCH filter, so that neither the early 1980s nor 2020 decides the fit. Shocks are the standardised residuals,
resampled in blocks: filtered historical simulation.
"""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np
from scipy import linalg, stats

from survflow.storage import saveable

_FREEDOM = 6.0  # of the Student law
_ROUNDS = 4
_OWN, _CROSS = (0.1, 0.2, 0.4, 0.8), (0.005, 0.015, 0.04, 0.1, 0.25)  # prior spreads of a first lag
_REACTIONS, _PERSISTENCES = (0.0, 0.05, 0.1, 0.2, 0.3), (0.8, 0.9, 0.95, 0.98)
_COMMON = 0.5  # the share of the news about a series' volatility that comes from all series together
_RARE = 1e-4  # a period that is rarer than this under a normal law is scaled back to it before it is reused
_LARGEST_ROOT = 0.999
# An economy's parameters drift, and residuals flatter a fit. Without these, 90% intervals cover about 84%.
_POSTERIOR_SPREAD, _LOST_PERIODS = 1.75, 8


@saveable("scenarios.Autoregression")
@dataclasses.dataclass(frozen=True)
class Autoregression:
    """Of standardised series. Regressors are the lags, latest first, and then 1."""

    coefficients: np.ndarray  # (series, regressors)
    roots: np.ndarray  # (series, regressors, regressors), of each equation's posterior covariance
    scales: np.ndarray  # (series,), of the errors in the long run
    shocks: np.ndarray  # (periods, series), with mean 0
    garch: np.ndarray  # the reaction and the persistence
    variances: np.ndarray  # (series,), of the next errors, relative to the long run
    recent: np.ndarray  # (lags, series), latest first

    @classmethod
    def fit(cls, values: np.ndarray, lags: int, generator: np.random.Generator) -> Autoregression:
        """`values` is (periods, series), with NaN before a series starts."""
        filled, count = _backcast(values), values.shape[1]
        regressors = np.hstack([filled[lags - lag : -lag] for lag in range(1, lags + 1)])
        regressors, targets = np.c_[regressors, np.ones(len(regressors))], values[lags:]
        seen = np.isfinite(targets) & np.isfinite(values[:-lags])
        errors = np.column_stack(
            [_own_errors(regressors[:, j::count], targets[:, j], seen[:, j]) for j in range(count)]
        )
        for _ in range(_ROUNDS):
            scales, garch, variances, weights = _volatility(errors)
            sizes = np.sqrt(np.nanmean(errors**2 * weights * variances[:-1], axis=0))
            fits = [
                _equation(regressors[own], targets[own, j], weights[own, j] / sizes[j] ** 2, j, sizes)
                for j, own in enumerate(seen.T)
            ]
            coefficients, roots = map(np.array, zip(*fits, strict=True))
            errors = np.where(seen, targets - regressors @ coefficients.T, np.nan)
        scales, garch, variances, _ = _volatility(errors)
        shocks = _completed(_tamed(errors / scales / np.sqrt(variances[:-1]))[0], generator)
        roots, scales = roots * _POSTERIOR_SPREAD, scales * (1 + _LOST_PERIODS / seen.sum(axis=0))
        return cls(
            coefficients,
            roots,
            scales,
            shocks - shocks.mean(axis=0),
            garch,
            variances[-1],
            filled[::-1][:lags],
        )

    def draw_coefficients(self, n: int, generator: np.random.Generator) -> np.ndarray:
        """From the posterior, (n, series, regressors). The equations' errors are correlated as the shocks."""
        values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(self.shocks, rowvar=False)))
        normals = (
            (vectors * np.sqrt(values.clip(0)))
            @ vectors.T
            @ generator.normal(size=(n, *self.coefficients.shape))
        )
        drawn = self.coefficients + np.einsum("sij,nsj->nsi", self.roots, normals)
        # Damp a draw that would explode, and keep its forecast of the next period.
        (lags, count), size = self.recent.shape, self.recent.size
        companion = np.concatenate(
            [drawn[..., :-1], np.broadcast_to(np.eye(size)[:-count], (n, size - count, size))], axis=1
        )
        damping = np.minimum(_LARGEST_ROOT / np.abs(np.linalg.eigvals(companion)).max(axis=1), 1.0)
        damped = drawn[..., :-1] * damping[:, None, None] ** np.repeat(np.arange(1, lags + 1), count)
        return np.dstack([damped, drawn[..., -1] + (drawn[..., :-1] - damped) @ self.recent.ravel()])

    def draw_errors(
        self, n: int, periods: int, block: int, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors, and the scales that they were drawn with: each (n, periods, series)."""
        (reaction, persistence), variances = self.garch, np.tile(self.variances, (n, 1))
        errors, scales = np.empty((2, n, periods, len(self.scales)))
        place = generator.integers(len(self.shocks), size=n)
        for period in range(periods):
            shocks, scales[:, period] = self.shocks[place], self.scales * np.sqrt(variances)
            errors[:, period] = shocks * scales[:, period]
            variances = _next_variances(variances, shocks**2 / self.shocks.var(axis=0), reaction, persistence)
            # Politis and Romano's (1994) blocks, of random lengths.
            fresh = generator.integers(len(self.shocks), size=n)
            place = np.where(generator.random(n) < 1 / block, fresh, (place + 1) % len(self.shocks))
        return errors, scales

    def run(self, coefficients: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The paths that these errors make, (n, periods, series)."""
        state, paths = np.tile(self.recent.ravel(), (len(errors), 1)), np.empty_like(errors)
        for period in range(errors.shape[1]):
            paths[:, period] = np.einsum("nsi,ni->ns", coefficients[..., :-1], state)
            paths[:, period] += coefficients[..., -1] + errors[:, period]
            state = np.hstack([paths[:, period], state[:, : -errors.shape[2]]])
        return paths

    def conditioned(
        self,
        coefficients: np.ndarray,
        errors: np.ndarray,
        scales: np.ndarray,
        sums: np.ndarray,
        wanted: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors, moved as little as their covariance allows so that the paths' `sums` are `wanted`.

        `sums` holds weights, (conditions, periods, series). For normal errors this is an exact draw from the
        conditional law (Waggoner and Zha, 1999). The second result, (n, conditions), is each condition's part
        in the squared Mahalanobis length of the move.
        """
        (n, periods, count), lags = errors.shape, len(self.recent)
        # How each condition responds to each error, by the adjoint recursion.
        response = np.zeros((n, len(sums), periods + lags, count))
        response[:, :, :periods] = sums
        for period in range(periods - 1, 0, -1):
            earlier = (response[:, :, period] @ coefficients[..., :-1]).reshape(n, -1, lags, count)
            reach = min(lags, period)
            response[:, :, period - reach : period] += earlier[:, :, :reach][:, :, ::-1]
        response = response[:, :, :periods]
        covariance = np.atleast_2d(np.cov(self.shocks, rowvar=False)) + 1e-8 * np.eye(count)
        spread = ((response * scales[:, None]) @ covariance * scales[:, None]).reshape(n, len(sums), -1)
        misses = wanted - self.run(coefficients, errors).reshape(n, -1) @ sums.reshape(len(sums), -1).T
        pulls = np.linalg.solve(response.reshape(spread.shape) @ spread.swapaxes(1, 2), misses[..., None])
        return errors + (pulls * spread).sum(axis=1).reshape(errors.shape), pulls[..., 0] * misses


def _equation(
    regressors: np.ndarray, target: np.ndarray, precisions: np.ndarray, series: int, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's mean and a root of its covariance, under the prior that explains the data best."""
    count, lags = len(sizes), (regressors.shape[1] - 1) // len(sizes)
    gram, moments = (regressors.T * precisions) @ regressors, (regressors.T * precisions) @ target
    decay = np.outer(1 / np.arange(1, lags + 1), sizes[series] / sizes)
    best = -np.inf, np.empty(0), np.empty(0), np.empty(0)
    for own, cross in itertools.product(_OWN, _CROSS):
        spreads = np.r_[(decay * np.where(np.arange(count) == series, own, cross)).ravel(), 10.0]
        factor = linalg.cholesky(gram * np.outer(spreads, spreads) + np.eye(len(gram)), lower=True)
        for centre in (0.0, 0.5, 1.0):  # from white noise to a random walk
            prior = centre * (np.arange(len(gram)) == series)
            pull = linalg.solve_triangular(factor, spreads * (moments - gram @ prior), lower=True)
            misfit = prior @ gram @ prior - 2 * prior @ moments - pull @ pull
            if (evidence := -misfit / 2 - np.log(np.diag(factor)).sum()) > best[0]:
                best = evidence, prior, pull, spreads[:, None] * np.linalg.inv(factor).T
    _, prior, pull, root = best
    return prior + root @ pull, root


def _own_errors(lags: np.ndarray, target: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Those of a regression on the series' last value alone, to start from."""
    design = np.c_[lags[:, 0], np.ones(len(lags))]
    return np.where(seen, target - design @ np.linalg.lstsq(design[seen], target[seen])[0], np.nan)


def _volatility(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The long-run scales, the GARCH parameters, the relative variances, and the errors' weights in a fit.

    The variances have one more period than the errors: the next.
    """
    typical = np.maximum(np.nanmean(np.abs(errors), axis=0), 1e-9)
    scales = np.maximum(np.sqrt(np.nanmean(np.minimum(errors**2, (6 * typical) ** 2), axis=0)), 1e-9)
    garch = np.array(list(itertools.product(_REACTIONS, _PERSISTENCES)))
    squares, variances = (errors / scales) ** 2, np.ones((len(errors) + 1, len(garch), errors.shape[1]))
    for period, own in enumerate(squares):
        news = np.where(np.isnan(own), 1.0, own / variances[period])
        variances[period + 1] = _next_variances(variances[period], news, garch[:, :1], garch[:, 1:])
    misfit = (_FREEDOM + 1) * np.log1p(squares[:, None] / variances[:-1] / (_FREEDOM - 2)) + np.log(
        variances[:-1]
    )
    best = np.nansum(misfit, axis=(0, 2)).argmin()
    chosen = variances[:, best]
    standard, shrunk = _tamed(errors / scales / np.sqrt(chosen[:-1]))
    weights = (_FREEDOM + 1) / (_FREEDOM - 2 + np.nan_to_num(standard) ** 2) * shrunk**2 / chosen[:-1]
    return scales, garch[best], chosen, weights


def _next_variances(
    variances: np.ndarray, squares: np.ndarray, reaction: np.ndarray, persistence: np.ndarray
) -> np.ndarray:
    """GARCH(1, 1), from the squares of the standardised errors. One wild period moves it only so far."""
    squares = np.minimum(squares, 9.0)
    news = (1 - _COMMON) * squares + _COMMON * squares.mean(axis=-1, keepdims=True)
    return 1 - persistence + variances * (persistence + reaction * (news - 1))


def _tamed(shocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Periods such as those of 2020 scaled back to the worst that is ordinary, and each period's factor."""
    known = np.isfinite(shocks).sum(axis=1, keepdims=True).clip(1)
    size = np.nansum(shocks**2, axis=1, keepdims=True)
    factor = np.sqrt(np.minimum(stats.chi2.isf(_RARE, known) / np.maximum(size, 1e-300), 1.0))
    return shocks * factor, factor


def _predicted(table: np.ndarray, series: int) -> np.ndarray:
    """A ridge regression of one series on those that have no missing value."""
    others, known = table[:, np.isfinite(table).all(axis=0)], np.isfinite(table[:, series])
    others, mean = others - others[known].mean(axis=0), table[known, series].mean()
    gram = others[known].T @ others[known]
    ridge = 0.1 * np.diag(np.diag(gram)) + 1e-9 * np.eye(len(gram))
    return mean + others @ np.linalg.solve(gram + ridge, others[known].T @ (table[known, series] - mean))


def _backcast(values: np.ndarray) -> np.ndarray:
    """With the years before a series starts filled from the others, to serve as their regressors only."""
    filled = values.copy()
    for series in np.flatnonzero(np.isnan(values[0])).tolist():
        filled[:, series] = np.where(
            np.isnan(values[:, series]), _predicted(values, series), values[:, series]
        )
    return filled


def _completed(shocks: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A late series' missing shocks: what those of the others imply, plus one of its own surprises."""
    shocks = shocks.copy()
    for series in np.argsort(np.isnan(shocks).sum(axis=0), kind="stable").tolist():
        if (missing := np.isnan(shocks[:, series])).any():
            expected = _predicted(shocks, series)
            surprises = (shocks[:, series] - expected)[~missing]
            shocks[missing, series] = expected[missing] + generator.choice(surprises, missing.sum())
    return shocks
