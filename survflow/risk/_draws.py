"""The systematic factors of each draw: from their true law, or shifted toward large losses."""

from __future__ import annotations

import dataclasses

import numpy as np

from survflow.risk._copula import Copula

# This share of the draws is not shifted, so that no weight exceeds its inverse and means stay accurate.
_UNSHIFTED = 0.25
_FACTORS, _MIXTURE, _MEMBERS, _NAMES = range(4)


@dataclasses.dataclass(frozen=True)
class Draws:
    keys: np.ndarray  # (2, 2): of the names' default times, and of their severities
    normals: np.ndarray  # (draws, dimensions)
    weights: np.ndarray  # likelihood ratios, of mean 1
    member: np.ndarray  # which of several distributions each draw uses
    number: np.ndarray  # each draw's own, from which its names' random numbers are hashed

    @classmethod
    def make(cls, copula: Copula, n: int, seed: list[int], shift: np.ndarray | None, members: int) -> Draws:
        """Each use has a stream of its own, so scenarios share draws and a larger `n` only adds some."""

        def stream(*use: int) -> np.random.Generator:
            return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=use))

        normals = np.column_stack([stream(_FACTORS, j).standard_normal(n) for j in range(copula.dimensions)])
        shift = np.zeros(copula.dimensions) if shift is None else shift.copy()
        if copula.pinned is not None:
            normals[:, 0], shift[0] = copula.pinned, 0.0
        normals[stream(_MIXTURE).random(n) >= _UNSHIFTED] += shift
        ratio = np.exp(np.minimum(normals @ shift - shift @ shift / 2, 700))
        return cls(
            keys=stream(_NAMES).integers(2**32, size=(2, 2), dtype=np.uint32),
            normals=normals,
            weights=1 / (_UNSHIFTED + (1 - _UNSHIFTED) * ratio),
            member=(stream(_MEMBERS).random(n) * members).astype(int),
            number=np.arange(n, dtype=np.uint32),
        )

    def __getitem__(self, rows: np.ndarray) -> Draws:
        return Draws(self.keys, self.normals[rows], self.weights[rows], self.member[rows], self.number[rows])

    def __len__(self) -> int:
        return len(self.weights)
