"""The posterior of a fitted flow's error.

The true log hazard is taken to be the fitted one plus a sum of features of the row times waves in time,
with Gaussian priors on their coefficients. Around the fit, the likelihood of those is about normal: its
precision is the features' second moment over the expected events. Each group's prior variance is learned
from how large the fitted hazard's own part in that group is, beyond the noise, by MacKay's fixed point.

Under sampling weights, or with subjects whose rows are not independent, the precision is not the variance of
the score. The covariance is then the sandwich A (M + P) A: P is the priors' precision, A the posterior's
covariance, and M the sum over subjects of the outer products of their scores (Lin and Wei, 1989).
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import linalg, sparse

from survflow.core import Observations
from survflow.flow._time_scale import typical_times
from survflow.flow.prediction._ensemble import Ensemble
from survflow.flow.training._folds import sample_rows
from survflow.flow.uncertainty._basis import TIME_WAVES, ErrorBasis, time_waves
from survflow.nn import Table
from survflow.storage import saveable


class Part(NamedTuple):
    """A group of features times one wave in time, and the prior variance of each coefficient."""

    group: str
    wave: int
    variance: float
    learned: bool = True  # then `variance` is only a guess, which counts as at most one coefficient


# Chosen on simulations. The order is part of the saved format.
PARTS = (
    *(Part("constant", wave, 1 / (1 + wave) ** 3, learned=False) for wave in range(TIME_WAVES)),
    Part("slopes", 0, 4.0, learned=False),
    Part("bends", 0, 0.02),
    Part("linear", 0, 0.1),
    Part("curved", 0, 0.005),
    Part("pairs", 0, 0.005),
    Part("linear", 1, 0.002),
    Part("linear", 2, 0.0006),
    Part("curved", 1, 0.004),
    Part("pairs", 1, 0.004),
)
# The residuals show only part of what shrinkage took from the fit, and some of what they show is noise. Half
# of the draws follow them by each of these factors.
PULLS = (1.8, -0.3)
_ROUNDS = 12
_EVENTS_TO_HALVE_A_GUESS = 5000  # or it would keep up the variance of a group that is clearly empty
_MOST_ROWS, _MOST_CELLS, _FEWEST_ROWS = 1 << 15, 1 << 23, 2048
_MOST_DIRECTIONS = 256
_LEAST_LEVEL_VARIANCE = 0.01


class Clusters(NamedTuple):
    """The independent units of a sample of rows."""

    codes: np.ndarray  # each row's subject
    chances: np.ndarray  # that each row had of being in the sample
    share: float  # the chance of an event, which the weights do not make up for

    def variance(self, scores: np.ndarray) -> np.ndarray:
        """Of the sum of `scores`, (rows, coefficients), over the whole table, by Horvitz and Thompson.

        A pair of rows is less likely to be sampled than one, so a row's product with itself counts less.
        """
        rows = np.arange(len(scores))
        totals = sparse.csr_array((np.ones(len(rows)), (self.codes, rows))) @ scores
        return (totals.T @ totals - scores.T @ (scores * (1 - self.chances)[:, None])) / self.share**2

    def variance_by_level(self, scores: np.ndarray, levels: np.ndarray, count: int) -> np.ndarray:
        """The diagonal of `variance`, where each row has a score for its own level alone."""
        totals = sparse.csr_array((scores, (levels, self.codes)), (count, self.codes.max() + 1))
        own = np.bincount(levels, (1 - self.chances) * scores**2, count)
        return np.maximum(totals.power(2).sum(axis=1) - own, 0) / self.share**2


class Evidence(NamedTuple):
    """A sample of the training rows. It stays in memory, and is never written to a file."""

    encoded: np.ndarray
    observed: Observations
    weights: np.ndarray
    share: float  # of the training events that it holds
    seed: int
    clusters: Clusters | None  # None where the likelihood's own curvature gives the errors

    @classmethod
    def draw(
        cls,
        encoded: np.ndarray,
        observed: Observations,
        weights: np.ndarray,
        subjects: np.ndarray | None,
        scale: float,
        seed: int,
    ) -> Evidence:
        """Each given row stands for `scale` rows of the training table. `subjects` ask for the sandwich."""
        most, event = (
            int(np.clip(_MOST_CELLS // max(encoded.shape[1], 1), _FEWEST_ROWS, _MOST_ROWS)),
            observed.cause >= 0,
        )
        rows, boost = sample_rows(event, most, seed)
        share = float(event[rows].sum() / event.sum() / scale)
        return cls(
            encoded[rows],
            jax.tree.map(lambda values: values[rows], observed),
            weights[rows] * boost,
            share,
            seed,
            None if subjects is None else Clusters(pd.factorize(subjects[rows])[0], share / boost, share),
        )


@saveable("flow.Posterior")
@dataclasses.dataclass(frozen=True)
class Posterior:
    basis: ErrorBasis
    progress: np.ndarray  # (causes, knots): the waves' argument at each knot
    roots: np.ndarray  # (causes, coefficients, directions): times standard normals, a draw of the errors
    pulls: np.ndarray  # (causes, coefficients): the errors that the residuals point to
    slope_errors: np.ndarray  # (causes, terms): standard errors of the monotone and linear terms' slopes
    level_errors: tuple[np.ndarray, ...]  # for each coded column, (causes, codes)
    seed: int


def laplace(ensemble: Ensemble, evidence: Evidence) -> Posterior:
    coarse = ensemble.coarse(evidence.observed)
    rises, expected, happened = _cells(coarse, evidence)
    basis, features = ErrorBasis.learn(ensemble, evidence.encoded, expected.sum(axis=(0, 2)))
    parts = [(part, features[part.group]) for part in PARTS if part.group in features]
    progress = _progress(coarse, expected)
    generator, roots, pulls, slope_errors = np.random.default_rng(evidence.seed), [], [], []
    for cause, own in enumerate(progress):
        waves = time_waves(np.r_[own[0], (own[1:] + own[:-1]) / 2])
        root, pull = _normal_errors(parts, waves, rises[cause], expected[cause], happened[cause], evidence)
        pulls.append(pull)
        slope_errors.append(
            np.linalg.norm(root[TIME_WAVES:][: features.get("slopes", root[:, :0]).shape[1]], axis=1)
        )
        if root.shape[1] > _MOST_DIRECTIONS:  # a random projection keeps each variance to within a tenth
            axes = np.linalg.qr(generator.normal(size=(root.shape[1], _MOST_DIRECTIONS)))[0]
            root = root @ axes * np.sqrt(root.shape[1] / _MOST_DIRECTIONS)
        roots.append(root.astype(np.float32))
    levels = _level_errors(ensemble, evidence, expected.sum(axis=2), happened.sum(axis=2))
    progress = np.array([np.interp(ensemble.knots, coarse.knots, own) for own in progress])
    return Posterior(
        basis, progress, np.stack(roots), np.stack(pulls), np.stack(slope_errors), levels, evidence.seed
    )


def _cells(ensemble: Ensemble, evidence: Evidence) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Up to each knot from the one before: the fitted rise in cumulative hazard, and the weighted events
    that were expected and that were seen. Each is (causes, rows, knots), and leaves out point masses."""
    flow, observed = ensemble.tabulated(), evidence.observed
    knots: Any = flow.knots
    table: Any = Table(knots, flow.timeline, flow.tabulate(ensemble.padded(evidence.encoded)))
    time = typical_times(observed)
    ends = np.maximum([0 * time if observed.entry is None else observed.entry, time], 1e-300)
    entered, left = np.exp(table.hazards(ends).log_smooth.clip(max=30)).swapaxes(0, 1)[..., None]
    reached = np.exp(table.values.clip(max=30)).swapaxes(1, 2)
    expected = np.diff(np.clip(reached, entered, np.maximum(left, entered)), prepend=entered)
    cell = np.sum(reached[..., :-1] < left, axis=2, keepdims=True) == np.arange(len(flow.knots))
    on_mass = observed.upper is not None and np.isin(observed.upper, flow.timeline.masses)
    own = (observed.cause == np.arange(len(reached))[:, None]) & np.logical_not(on_mass)
    weights = evidence.weights[:, None]
    return np.diff(reached, prepend=0.0), expected * weights, (cell & own[..., None]) * weights


def _progress(ensemble: Ensemble, expected: np.ndarray) -> np.ndarray:
    """From 0 to 1. Half is the share of the events, and the rest lets each thin tail vary on its own."""
    events = np.cumsum(expected.sum(axis=1), axis=1)
    share = events / np.maximum(events[:, -1:], 1e-300)
    elapsed = np.exp(ensemble.time_scale.spread * (ensemble.knots - ensemble.knots[-1]))
    return 0.5 * share + 0.3 * np.log1p(300 * share) / np.log1p(300) + 0.2 * elapsed


def _normal_errors(
    parts: list[tuple[Part, np.ndarray]],
    waves: np.ndarray,
    rises: np.ndarray,
    expected: np.ndarray,
    happened: np.ndarray,
    evidence: Evidence,
) -> tuple[np.ndarray, np.ndarray]:
    """For one cause, a square root of the errors' covariance, and their mean."""
    by_wave = [np.hstack([f for part, f in parts if part.wave == wave]) for wave in range(TIME_WAVES)]
    order = np.argsort(
        np.argsort(np.concatenate([np.full(f.shape[1], part.wave) for part, f in parts]), kind="stable")
    )

    def moment(values: np.ndarray) -> np.ndarray:
        return np.concatenate([own.T @ (values @ wave) for own, wave in zip(by_wave, waves, strict=True)])[
            order
        ]

    blocks = [[np.zeros(0)] * TIME_WAVES for _ in by_wave]
    for a, b in zip(*np.triu_indices(TIME_WAVES), strict=True):
        blocks[a][b] = by_wave[a].T @ (by_wave[b] * (expected @ (waves[a] * waves[b]))[:, None])
        blocks[b][a] = blocks[a][b].T
    information = np.block(blocks)[np.ix_(order, order)]
    fitted = np.log(np.maximum(rises, 1e-30))
    fitted -= np.sum(fitted * expected, axis=0) / np.maximum(expected.sum(axis=0), 1e-300)
    score = moment(happened - expected)
    precision = _prior_precision(parts, information, moment(fitted * expected) + score, happened.sum())
    factor = linalg.cholesky(information / evidence.share + np.diag(precision), lower=True)
    root = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T
    if evidence.clusters is not None:
        residuals = (happened - expected) @ waves.T
        scores = np.hstack([own * residuals[:, [part.wave]] for part, own in parts])
        spread, axes = np.linalg.eigh(root.T @ evidence.clusters.variance(scores) @ root)
        middle = (axes * spread.clip(min=0)) @ axes.T + root.T @ (root * precision[:, None])
        root = root @ linalg.cholesky(middle, lower=True)
    return root, linalg.cho_solve((factor, True), score)


def _prior_precision(
    parts: list[tuple[Part, np.ndarray]], information: np.ndarray, pull: np.ndarray, events: float
) -> np.ndarray:
    owner = np.repeat(np.arange(len(parts)), [features.shape[1] for _, features in parts])
    guess, learned = (
        np.array([getattr(part, name) for part, _ in parts]) for name in ("variance", "learned")
    )
    variance, weight = guess, 1 / (1 + events / _EVENTS_TO_HALVE_A_GUESS)
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(information + np.diag(1 / variance[owner]))
        squares = np.bincount(owner, (covariance @ pull) ** 2, len(parts))
        settled = np.bincount(owner, 1 - np.diag(covariance) / variance[owner], len(parts))
        variance = np.where(learned, (squares + weight * guess) / (settled + weight), guess)
    return 1 / variance[owner]


def _level_errors(
    ensemble: Ensemble, evidence: Evidence, expected: np.ndarray, happened: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each looked-up level errs on its own, by less the more events it has."""
    levels, errors = ensemble.members.conditioner.levels, []
    if levels is None:
        return ()
    effects = np.split(np.mean(levels.effects, axis=0).T, np.cumsum(levels.sizes)[:-1], axis=1)
    for own, codes in zip(effects, evidence.encoded[:, -len(effects) :].T.astype(int), strict=True):
        events = np.array([np.bincount(codes, row, own.shape[1]) for row in expected]) / evidence.share
        variance = np.full((len(own), 1), 0.1)
        for _ in range(_ROUNDS):
            settled = np.sum(variance * events / (1 + variance * events), axis=1, keepdims=True)
            variance = np.maximum(
                np.sum(own**2, axis=1, keepdims=True) / (settled + 1), _LEAST_LEVEL_VARIANCE
            )
        noise = events
        if (clusters := evidence.clusters) is not None:
            noise = np.array(
                [clusters.variance_by_level(r, codes, own.shape[1]) for r in happened - expected]
            )
        errors.append((np.sqrt(1 / variance + noise) / (1 / variance + events)).astype(np.float32))
    return tuple(errors)
