"""Choosing k and the penalty near each query point, from the errors at left-out rows."""

import numpy as np

from survflow.core import Neighbours
from survflow.gradients._lasso import LassoRows, Lassos
from survflow.storage import saveable

_TRIAL_ROWS = 384
_VOTERS = 128  # the nearest trial rows, whose errors choose the settings for one query point
_LARGEST_K = 2048
_PENALTIES = 20
_WIDEST = 128  # among very many columns, penalties that keep about this many are not tried
_PROBES = 4  # neighbours left out with each trial row


@saveable("gradients.Trials")
class Trials:
    """The leave-one-out errors of each candidate k and penalty, at a fixed sample of "trial" rows.

    The error at the left-out row itself (`middle`) chooses k. It says little about the penalty, since a
    plane's height in the middle of its data hardly depends on its slope. So a few of the row's neighbours,
    spread from near to far, are left out with it, and all their errors (`around`) choose the penalty. `k` or
    `alpha` is None where it is to be chosen.
    """

    def __init__(self, sample: LassoRows, index: Neighbours, k: int | None, alpha: float | None) -> None:
        rows = np.random.default_rng(0).permutation(np.flatnonzero(sample.weights))
        rows = rows[: _VOTERS if sample.wide else _TRIAL_ROWS]
        others = len(sample.features) - 1
        probes = min(_PROBES, others // 4) if alpha is None else 0
        self.sizes = np.array([k] if k else _sizes(others - probes, 32 if sample.wide else 16))
        fitted = np.minimum(self.sizes, others - probes)
        nearest = index.query(sample.features[rows], fitted[-1] + probes, exclude=rows)[1]
        shape = (len(self.sizes), _PENALTIES if alpha is None else 1)
        self.penalties = np.full(shape, alpha or 0.0)
        self.middle, self.around = np.empty((2, len(rows), *shape))
        for j, size in enumerate(fitted):
            ranks = ((np.arange(probes) + 0.5) * (size + probes) / max(probes, 1)).astype(int)
            lassos = Lassos(sample, np.delete(nearest[:, : size + probes], ranks, axis=1))
            if alpha is None:
                self.penalties[j] = _penalties(lassos.flattening_penalty(), sample.wide)
            self._try_penalties(j, sample, lassos, np.c_[rows, nearest[:, ranks]])
        self.rows = rows

    def choose(self, features: np.ndarray, at: np.ndarray, norm: str) -> tuple[np.ndarray, np.ndarray]:
        """k and the penalty for each query point, by the errors at the trial rows nearest to it."""
        voters = np.arange(len(self.rows))[None]
        if len(self.rows) > _VOTERS:
            voters = Neighbours(features[self.rows], norm).query(at, _VOTERS)[1]
        votes = np.zeros((len(voters), len(self.rows)))
        np.put_along_axis(votes, voters, 1.0, axis=1)
        penalty = np.tensordot(votes, self.around, 1).argmin(axis=2)
        errors = self.middle[voters[:, :, None], np.arange(len(self.sizes)), penalty[:, None]]
        best = errors.mean(axis=1).argmin(axis=1)
        excess = errors - np.take_along_axis(errors, best[:, None, None], axis=2)
        tied = excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(voters.shape[1])
        # Curvature spoils a plane's height sooner than its slope, so a gradient wants more neighbours: take
        # the candidate after the largest that is within a standard error of the best.
        size = np.minimum(len(self.sizes) - tied[:, ::-1].argmax(axis=1), len(self.sizes) - 1)
        alpha = self.penalties[size, penalty[np.arange(len(size)), size]]
        return np.broadcast_to(self.sizes[size], len(at)), np.broadcast_to(alpha, len(at))

    def _try_penalties(self, j: int, sample: LassoRows, lassos: Lassos, left_out: np.ndarray) -> None:
        """Lower the penalty until the error has turned up, because small ones are the slow ones."""
        least, widest = np.inf, _WIDEST if sample.features.shape[1] > 4 * _WIDEST else np.inf
        for step, alpha in enumerate(self.penalties[j]):
            planes = lassos.solve(np.full(len(left_out), alpha), widest)
            if step and not planes.solved.any():
                self.penalties[j, step:] = self.penalties[j, step - 1]
                return
            heights = planes.height(sample.features, left_out)
            errors = sample.weights[left_out] * (heights - sample.response[left_out]) ** 2
            # Penalties never tried repeat this one's errors, and lose the tie to it.
            self.middle[:, j, step:], self.around[:, j, step:] = errors[:, :1], errors.sum(axis=1)[:, None]
            if errors.sum() > least * 1.02 or (sample.wide and step > 2 and errors.sum() > least * 0.99):
                self.penalties[j, step:] = alpha
                return
            least = min(least, errors.sum())


def _sizes(most: int, least: int) -> list[int]:
    most = min(most, _LARGEST_K)
    return [least << step for step in range(12) if 1.3 * (least << step) < most] + [most]


def _penalties(flattening: np.ndarray, wide: bool) -> np.ndarray:
    """From one that flattens most planes, by steps that lengthen as the penalty ceases to matter."""
    steps = np.arange(_PENALTIES)
    return np.quantile(flattening, 0.75) * np.exp(-(0.3 if wide else 0.4) * steps - 0.015 * steps**2)
