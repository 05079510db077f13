"""Running the kernels of `_questions.py` on blocks of rows, and solving only the knots that they need."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from survflow._errors import InputError
from survflow.data import refuse_rows
from survflow.nn._questions import Block, plan
from survflow.nn._solve import Solver
from survflow.nn._table import KNOTS_PER_CALL, Knots, gather_knots, solve_knots
from survflow.nn._time_map import TimeMap
from survflow.nn._timeline import Timeline
from survflow.runtime import bind, float_type, map_blocks, on_accelerator, pad_rows

BLOCK_ROWS, CARD_ROWS = 512, 32768
_LARGE_BLOCK = 2048  # the host spends a millisecond on each block, whatever its size
_MOST_KEPT_CELLS = 1 << 22  # rows times knots times causes
# Up to both, NumPy reads the solved table in less time than a kernel for the question would take to compile.
_FEW_ROWS, _LITTLE_WORK = 1 << 13, 1 << 22


@dataclasses.dataclass(frozen=True, eq=False)
class TabulatedFlow:
    """A flow with the knots at which it is solved. They are fixed, so no row depends on its batch."""

    to_controls: tuple[Any, ...]  # a kernel from rows to their controls, then its weights
    time_map: TimeMap
    solver: Solver
    timeline: Timeline
    knots: np.ndarray  # in standardised log time
    causes: int
    node_step: float = 0.06  # between the nodes of an integral, in standardised log time
    wide: bool = dataclasses.field(default_factory=lambda: float_type() == np.float64)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def solve(self, rows: Any, queue: Any, count: int) -> list[tuple[Any, ...]]:
        """One block's results at the first `count` standardised log times of `queue`, a call at a time."""
        with jax.enable_x64(self.wide):
            to_controls, solve = self._kernels
            controls = to_controls(rows)
            counts = (np.int32(min(left, KNOTS_PER_CALL)) for left in range(count, 0, -KNOTS_PER_CALL))
            return [
                solve(controls, *jax.device_put((y, None if on_accelerator() else own)))
                for own, y in zip(counts, queue, strict=False)
            ]

    def tabulate(self, rows: np.ndarray) -> Knots:
        """Every knot of every row. Copies of a few rows fill their block, each with a share of the knots."""
        count, calls = len(rows), len(self.knots) // KNOTS_PER_CALL
        copies = int(np.clip(BLOCK_ROWS // max(count, 1), 1, calls))
        each = KNOTS_PER_CALL * -(-calls // copies)
        shares = pad_rows(self.knots, copies * each).reshape(copies, each).T
        shares = shares.astype(np.float64 if self.wide else np.float32)

        def block(rows: Any) -> Knots:
            queue = shares.take(np.arange(len(rows)) // max(count, 1), axis=1, mode="clip")
            solved = jax.device_get(self.solve(rows, queue.reshape(-1, KNOTS_PER_CALL, len(rows)), each))
            values, slopes = (np.concatenate([call[k] for call in solved], axis=1) for k in (0, 1))
            return jax.tree.map(
                lambda array: np.moveaxis(array, -1, 0), Knots(values, slopes, *solved[0][2:])
            )

        with jax.enable_x64(self.wide):
            filled = rows if copies == 1 else np.concatenate([rows] * copies)
            found = map_blocks(block, filled, size=BLOCK_ROWS, card_size=CARD_ROWS)
        if copies > 1:
            curves = (np.dstack(np.split(own, copies))[..., : len(self.knots)] for own in found[:2])
            found = Knots(*curves, *jax.tree.map(lambda array: array[:count], found[2:]))
        refuse_broken(~np.isfinite(found.values + found.slopes).all(axis=(1, 2)))
        return found

    def rehearse(self, rows: np.ndarray) -> None:
        """Compile what `tabulate` needs for rows like these. It serves any weights, steps and knots."""
        knots = np.linspace(self.knots[0], self.knots[-1], KNOTS_PER_CALL)
        with contextlib.suppress(InputError):  # the answers are not used, so they need not be finite
            dataclasses.replace(self, knots=knots).tabulate(rows)

    def bound(self, kernel: Callable[..., Any], *fixed: Any) -> Callable[..., Any]:
        """A question's kernel with the knots and the timeline, in float64."""
        with jax.enable_x64(True):
            return bind(kernel, *self._on_device, *fixed, threads=False)

    @functools.cached_property
    def _on_device(self) -> Any:
        return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf, float)), (self.knots, self.timeline))

    @functools.cached_property
    def _kernels(self) -> list[Callable[..., Any]]:
        steps = (self.to_controls, (solve_knots, self.time_map, self.solver))
        return [bind(*step, threads=False) for step in steps]


class Question(NamedTuple):
    kernel: Callable[..., Any]  # from `_questions`
    knots: str  # the ones that it needs: those "around" its times, those "up to" them, or "all"
    fixed: tuple[Any, ...] = ()  # the kernel's own arguments
    passes: int = 1  # how often it reads the table for each column
    extra: int = 0  # and how often besides

    def work(self, columns: int) -> int:
        return self.passes * columns + self.extra


@dataclasses.dataclass(eq=False)
class Source:
    """Rows of a flow, with a cache of their table.

    At first each question solves only its own knots. Once those add up to half of the table, the whole table
    is solved and kept.
    """

    flow: TabulatedFlow
    rows: np.ndarray
    batch_rows: int  # of the batch that these were taken from
    table: Knots | None = None
    solves: int = 0

    @property
    def keeps_table(self) -> bool:
        cells = len(self.rows) * len(self.flow.knots) * self.flow.causes
        return self.table is not None or cells <= _MOST_KEPT_CELLS

    def ask(
        self,
        question: Question,
        chosen: np.ndarray,
        ages: np.ndarray | None,
        factors: np.ndarray,
        values: np.ndarray,
    ) -> np.ndarray:
        """The answers for the `chosen` rows, (rows, columns)."""
        columns = values.shape[1]
        if len(chosen) == 0 or columns == 0:
            return np.zeros((len(chosen), columns))
        few = self.batch_rows <= _FEW_ROWS and self.batch_rows * question.work(columns) <= _LITTLE_WORK
        whole = (
            few
            or question.knots == "all"
            or (question.knots == "around" and 2 * columns >= len(self.flow.knots))
        )
        table = self.table_of(chosen, whole)
        if few and table is not None:
            with np.errstate(all="ignore"):
                block = Block(table, ages, factors)
                answers = question.kernel(self.flow.knots, self.flow.timeline, *question.fixed, block, values)
        else:
            rows = self.rows[chosen] if table is None else None
            answers = self._on_device(question, (table, rows, ages, factors), values)
        refuse_broken(np.isnan(answers).reshape(len(chosen), -1).any(axis=1))
        return answers

    def table_of(self, chosen: np.ndarray, needed: bool) -> Knots | None:
        """Every knot of these rows, if that is `needed`, at hand, or by now worth solving."""
        if self.keeps_table and (needed or len(chosen) < BLOCK_ROWS or self._worth_keeping()):
            self.table = self.table or self.flow.tabulate(self.rows)
        if self.table is not None:
            return jax.tree.map(lambda array: array[chosen], self.table)
        return self.flow.tabulate(self.rows[chosen]) if needed else None

    def _on_device(self, question: Question, by_row: tuple[Any, ...], values: np.ndarray) -> np.ndarray:
        columns, kernel = values.shape[1], self.flow.bound(question.kernel, *question.fixed)
        width = 4 if columns <= 8 else 32 if columns <= 256 else 256  # few widths, since each is compiled
        values = pad_rows(values, columns + -columns % width, axis=1)
        leaves, structure = jax.tree.flatten((*by_row, None if len(values) == 1 else values))

        @functools.cache
        def queue_for(rows: int) -> Callable[..., Any]:
            return self.flow.bound(_queue, question.knots == "up to", rows, self.flow.wide)

        def block(*leaves: Any) -> np.ndarray:
            table, rows, ages, factors, own = jax.tree.unflatten(structure, leaves)
            asked = values if own is None else own
            solved = table or self._solve(queue_for(len(rows)), rows, ages, asked)
            parts = (
                [asked] if asked.shape[1] == width else np.hsplit(np.asarray(asked), asked.shape[1] // width)
            )
            return np.hstack(jax.device_get([kernel(Block(solved, ages, factors), part) for part in parts]))

        size = BLOCK_ROWS if width == 256 or self.batch_rows <= _FEW_ROWS else _LARGE_BLOCK
        with jax.enable_x64(True):
            return map_blocks(block, *leaves, size=size, card_size=CARD_ROWS * 4 // width)[:, :columns]

    def _worth_keeping(self) -> bool:
        return 2 * self.solves >= len(self.rows) * len(self.flow.knots)

    def _solve(self, queue_for: Callable[..., Any], rows: Any, ages: Any, times: np.ndarray) -> Knots:
        queue, places, count = queue_for(ages, times)
        self.solves += int(count) * len(rows)
        calls = self.flow.solve(rows, queue, int(count))
        return _gather(calls + calls[-1:] * (len(queue) - len(calls)), places)


_gather = jax.jit(gather_knots)


def _queue(
    knots: Any, timeline: Timeline, between: bool, rows: int, wide: bool, ages: Any, times: Any
) -> Any:
    queue, places, count = plan(knots, timeline, between, rows, ages, times)
    queue = queue.astype(np.float64 if wide else np.float32)
    return list(queue.reshape(-1, KNOTS_PER_CALL, rows)), places, count


def refuse_broken(broken: np.ndarray) -> None:
    refuse_rows(broken, "The flow has no finite answer", "Look for an extreme covariate value there.")
