"""A pool of names, simulated a piece at a time: in "tiles" of names and blocks of draws.

A pool has several "members" if `simulate` was given a list of distributions. Each draw then uses one.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from survflow.risk._copula import Copula
from survflow.risk._draws import Draws
from survflow.risk._forecast import Forecast
from survflow.risk._kernels import CARD_GROUP, CPU_GROUP, Tile, column_sums, name_outcomes, name_sums
from survflow.risk._schedule import Schedule
from survflow.risk._severity import Severity
from survflow.runtime import (
    bind,
    divide_rows,
    even_block,
    float_type,
    local_devices,
    map_blocks,
    on_accelerator,
    pad_rows,
    row_slices,
    sum_blocks,
)

_SMALL_BLOCK = 256
_BATCH = 512  # draws that are summed on the device, in its own precision
CARD_BATCHES = 32  # in one call on a GPU
_FEW_LAWS = 16  # a tile with at most this many laws of severity gets a small table of them
_CELLS = 1 << 22  # draws x names held at once when replaying name by name


@dataclasses.dataclass(frozen=True)
class Pool:
    forecast: Forecast
    schedule: Schedule
    severity: Severity
    copula: Copula
    block_size: int | None = None
    annual: np.ndarray | None = None  # each name's probability of default within a year
    others: tuple[Callable[[], Forecast], ...] = ()  # make the forecasts of the members after the first
    # Where these names start in the book, which fixes their random numbers; it must be even.
    first_name: int = 0

    def __len__(self) -> int:
        return len(self.schedule)

    @property
    def members(self) -> int:
        return 1 + len(self.others)

    def profile(self, member: int) -> Forecast:
        """A member's forecast. Only the first is kept, as there may be hundreds."""
        return self.others[member - 1]() if member else self.forecast

    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """Each name's default probability and expected loss by the end of each step, without simulation."""
        probabilities, losses = np.zeros((2, len(self), len(self.schedule.times)))
        for member in range(self.members):
            probability, exposure = self.profile(member)
            probability = self.copula.given_pin(probability) / self.members
            probabilities += probability
            losses += np.cumsum(np.diff(probability, prepend=0.0) * exposure, axis=1)
        return probabilities, losses * self.severity.mean[:, None]

    def losses(self, draws: Draws) -> np.ndarray:
        """The loss of each draw at each horizon."""
        return joint_losses([(self, draws)])[0]

    def weighted_losses(self, draws: Draws, weights: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """(names, ends): the loss up to each of the steps `ends`, summed with the weights (draws, ends)."""
        result = np.zeros((len(self), len(ends)))
        for member, chosen in _by_member(draws, np.flatnonzero(weights.any(axis=1))):
            probability, amounts, _ = self._by_parts(member, ends)
            amounts[:, : len(ends) - 1] = 0.0  # `name_sums` needs only the thresholds of the earlier ends
            size = -(-len(chosen) // _BATCH) * _BATCH
            inputs = [pad_rows(array, size) for array in self._inputs(draws, chosen)]
            inputs.append(_real(np.pad(weights[chosen], ((0, size - len(chosen)), (0, 0)))))
            batches = [array.reshape(-1, _BATCH, *array.shape[1:]) for array in inputs]
            unit = np.abs(amounts).max() or 1.0
            for names, tile in self._tiles(probability, amounts / unit, self.severity.random):
                kernel = bind(name_sums, _group(), draws.keys, tile, threads=False)
                work = functools.partial(_weigh_batches, kernel, batches)
                sums = divide_rows(work, len(batches[0])).sum(axis=0, dtype=float)
                result[names] += unit * sums[: names.stop - names.start]
        return result

    def counts(self, draws: Draws, n: int, steps: np.ndarray) -> np.ndarray:
        """The number of defaults by the end of each of `steps`, in the first `n` draws."""
        return joint_counts([(self, draws)], n, steps)[0]

    def replay(self, draws: Draws, last: int) -> Iterator[tuple[np.ndarray, slice, np.ndarray, np.ndarray]]:
        """Yield (draws, names, step of default, loss) up to step `last`. No default is step `last + 1`."""
        for member, chosen in _by_member(draws, np.arange(len(draws))):
            probability, exposure = (array[:, : last + 1] for array in self.profile(member))
            exposure = np.c_[exposure, np.zeros(len(self))]
            fixed = self.severity.mean
            for names, tile in self._tiles(probability, np.zeros_like(probability), self.severity.random):
                width = names.stop - names.start
                for block in row_slices(len(chosen), _CELLS // len(tile.pair)):
                    inputs = self._inputs(draws, chosen[block])
                    kernel = bind(name_outcomes, draws.keys, tile, threads=False)
                    steps, severity = map_blocks(kernel, *inputs, size=_SMALL_BLOCK, card_size=_CELLS // 1024)
                    steps = steps[:, :width]
                    severity = fixed[names] if severity is None else severity[:, :width]
                    yield chosen[block], names, steps, exposure[names][np.arange(width), steps] * severity

    def _by_parts(self, member: int, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The probability and amount of a column for each of `ends`, then for each of the steps returned.

        Summation by parts: a default costs the horizon's exposure, plus every fall in exposure after its own
        step. A constant exposure then needs one column a horizon, however many steps there are.
        """
        probability, exposure = (array[:, : ends[-1] + 1] for array in self.profile(member))
        if not self.severity.random:
            exposure = exposure * self.severity.mean[:, None]
        falls = -np.diff(exposure)
        moving = np.flatnonzero(falls.any(axis=0))
        return probability[:, np.r_[ends, moving]], np.hstack([exposure[:, ends], falls[:, moving]]), moving

    def _inputs(self, draws: Draws, chosen: np.ndarray) -> list[np.ndarray]:
        normals = draws.normals[chosen]
        factors, scale = self.copula.factors(normals), self.copula.scale(normals[:, -1])
        return [draws.number[chosen], _real(factors), _real(scale)]

    def _tiles(
        self, probability: np.ndarray, amounts: np.ndarray, random: bool
    ) -> Iterator[tuple[slice, Tile]]:
        size = 1024 if len(self) > (128 if on_accelerator() else 2048) else 128
        spread = np.sqrt(2 * (1 - self.copula.correlation))
        loading = np.sqrt(self.copula.correlation) / spread
        threshold = np.clip(self.copula.thresholds(probability) / spread[:, None], -1e30, 1e30)
        severities = _real(self.severity.table) if random else None
        for names in row_slices(len(self), size):
            rows = pad_rows(np.arange(names.start, names.stop), size)
            position = np.arange(names.start, names.start + size)
            used, law = np.unique(self.severity.law[rows], return_inverse=True)
            used = pad_rows(used, _FEW_LAWS if len(used) <= _FEW_LAWS else size)
            fields: list[Any] = [
                ((self.first_name + position) // 2).astype(np.uint32),
                (self.copula.sector[rows] * bool(self.copula.sectors)).astype(np.int32),
                _real(loading[rows]),
                _real(threshold[rows]),
                _real(amounts[rows] * (position < names.stop)[:, None]),
                None if severities is None else severities[used],
                None if severities is None else law.astype(np.int32),
            ]
            yield names, Tile(*fields)


def joint_losses(runs: Sequence[tuple[Pool, Draws]]) -> list[np.ndarray]:
    """`Pool.losses` of each run, for less work. They share their names, steps, seed and number of draws."""
    schedule, draws = runs[0][0].schedule, runs[0][1]
    ends = np.array([schedule.step_of(horizon) for horizon in schedule.horizons])
    results = np.empty((len(runs), len(draws), len(ends)))
    for member, chosen in _by_member(draws, np.arange(len(draws))):
        parts = [pool._by_parts(member, ends) for pool, _ in runs]
        found = _sums(runs, chosen, [part[:2] for part in parts], runs[0][0].severity.random)
        for result, sums, (_, _, moving) in zip(results, found, parts, strict=True):
            before = np.cumsum(np.c_[np.zeros(len(sums)), sums[:, len(ends) :]], axis=1)
            result[chosen] = sums[:, : len(ends)] + before[:, np.searchsorted(moving, ends)]
    return list(np.maximum(results, 0.0))


def joint_counts(runs: Sequence[tuple[Pool, Draws]], n: int, steps: np.ndarray) -> list[np.ndarray]:
    """The same for `Pool.counts`."""
    results = np.empty((len(runs), n, len(steps)), int)
    for member, chosen in _by_member(runs[0][1], np.arange(n)):
        probabilities = [pool.profile(member).probability[:, steps] for pool, _ in runs]
        results[:, chosen] = _sums(runs, chosen, [(p, np.ones_like(p)) for p in probabilities], False)
    return list(results)


def _sums(
    runs: Sequence[tuple[Pool, Draws]],
    chosen: np.ndarray,
    columns: list[tuple[np.ndarray, np.ndarray]],
    random: bool,
) -> np.ndarray:
    """(runs, chosen draws, columns), from each run's probabilities and amounts. Spare columns hold 0."""
    width, (first, draws) = max(amounts.shape[1] for _, amounts in columns), runs[0]
    # In units of the smallest amount, a pool of equal loans is summed without any rounding.
    sizes = [np.abs(amounts[amounts != 0]) for _, amounts in columns]
    units = np.array([max(each.min(), each.max() * 1e-9) if len(each) else 1.0 for each in sizes])

    def tiles_of(run: int) -> Iterator[Tile]:
        spare = ((0, 0), (0, width - columns[run][1].shape[1]))
        probability, amounts = (np.pad(array, spare) for array in columns[run])
        return (tile for _, tile in runs[run][0]._tiles(probability, amounts / units[run], random))

    def own_sums(own: slice) -> np.ndarray:
        numbers, *systematic = zip(*(pool._inputs(each, chosen[own]) for pool, each in runs), strict=True)
        inputs = [numbers[0], *(np.stack(arrays, axis=1) for arrays in systematic)]
        block = first.block_size or _block_for(len(numbers[0]))
        kernels = (
            bind(column_sums, _group(), draws.keys, jax.tree.map(_stacked, *tiles), threads=False)
            for tiles in zip(*map(tiles_of, range(len(runs))), strict=True)
        )
        return sum_blocks(kernels, *inputs, size=block) * units[:, None]

    return divide_rows(own_sums, len(chosen), _SMALL_BLOCK).swapaxes(0, 1)


def _stacked(*arrays: np.ndarray) -> np.ndarray:
    """Only tables of severities differ in length."""
    return np.stack([pad_rows(array, max(map(len, arrays))) for array in arrays])


def _weigh_batches(kernel: Callable[..., jax.Array], batches: list[np.ndarray], own: slice) -> np.ndarray:
    return map_blocks(kernel, *(each[own] for each in batches), size=CARD_BATCHES if on_accelerator() else 1)


def _group() -> int:
    return CARD_GROUP if on_accelerator() else CPU_GROUP


def _block_for(draws: int) -> int:
    """One of a few sizes, so that few programs are compiled and little of a last block is padding."""
    if on_accelerator():
        return even_block(draws, _SMALL_BLOCK, 1 << 17)
    if len(local_devices()) > 1:
        return even_block(draws, _SMALL_BLOCK, 2048)
    return 2048 if draws >= 1024 else _SMALL_BLOCK


def _by_member(draws: Draws, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    members = draws.member[wanted]
    for member in np.unique(members):
        yield int(member), wanted[members == member]


def _real(array: np.ndarray) -> np.ndarray:
    return array.astype(float_type())
