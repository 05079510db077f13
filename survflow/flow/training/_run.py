"""One fit's way through its schedule: what it does next, and what it makes of each result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from survflow._errors import InputError, warn
from survflow.flow.training._feed import CHUNK
from survflow.flow.training._schedule import Schedule
from survflow.flow.training._step import Hyperparameters, PenalisedLoss, State
from survflow.nn import by_name, from_names

Check = dict[str, float]

_MOST_RECOVERIES = 6


@dataclasses.dataclass
class Run:
    """With the optimiser's `State`, all that a fit needs to go on. Its names are the checkpoint's format."""

    kept: np.ndarray  # the parameters to return
    rate: float
    first_penalty: float
    kept_penalty: float
    first: int = 0  # the step at which the path began
    step: int = 0
    kept_at: int = 0
    improved_at: int = 0
    best_loss: float = np.inf
    cooling: tuple[int, int] | None = None  # its first and last step, once the path has ended
    done: bool = False
    ceiling: float = np.inf  # a training loss above this has blown up
    recoveries: int = 0
    skipped: int = 0  # batches whose gradient was not finite
    failure: str | None = None
    history: list[Check] = dataclasses.field(default_factory=list)

    def next_steps(self, schedule: Schedule, seed: int) -> Hyperparameters:
        """For the next chunk. Steps past the end, and those of a fit that is done, change nothing."""
        steps = np.arange(self.step, self.step + CHUNK)[:, None]
        going, members = (steps < schedule.max_steps) & (not self.done), np.arange(len(self.kept))
        warmth = going * (1.0 if self.cooling is None else np.interp(steps, self.cooling, [1, 0]))
        found = Hyperparameters(
            rate=self.rate * math.sqrt(schedule.pace) * warmth,  # Adam divides by the noise, which falls so
            penalty=self._penalty_at(steps, schedule),
            forgetting=np.maximum(schedule.forgetting, 3 / (steps - self.first + 3)) * going,
            dropout=np.array(schedule.dropout),
            seed=(steps * len(members) + members + seed * 2654435761 % 2**32).astype(np.uint32),
        )
        return jax.tree.map(lambda values: np.broadcast_to(values, (CHUNK, len(members))), found)

    def is_due(self, schedule: Schedule) -> bool:
        """Whether the held-out rows are to be scored now."""
        last = schedule.max_steps if self.cooling is None else self.cooling[1]
        return self.step >= last or (self.step - self.first) % schedule.check_every == 0

    def trouble(self, losses: np.ndarray, held_out: float | None) -> str | None:
        """What has gone wrong in the last chunk, if anything."""
        finite = np.isfinite(losses)
        if finite.mean(axis=0).min() < 0.5:
            return "its gradients are not finite"
        if self.step <= self.first + CHUNK:
            first = float(losses[finite][: losses.shape[1]].mean())
            self.ceiling = first + abs(first) + 1
        if np.median(losses[finite]) > self.ceiling:
            return "its loss grows instead of falling"
        return None if held_out is None or np.isfinite(held_out) else "its held-out loss is not finite"

    def recover(self, trouble: str, own_optimizer: bool) -> None:
        """Go back to the kept point, with a lower rate."""
        if self.recoveries == _MOST_RECOVERIES:
            self.done, self.failure = (
                True,
                f"Training diverged: {trouble}, even with {self._rate_text(own_optimizer)}. Lower the rate, "
                "loosen solver_tolerance if it is set, and check that a network of your own gives finite "
                "values.",
            )
        self.recoveries, self.rate = self.recoveries + 1, self.rate / 10
        self.step, self.cooling = self.kept_at, None
        self.history = [check for check in self.history if check["step"] <= self.step]

    def record(
        self, schedule: Schedule, losses: np.ndarray, held_out: float, average: Callable[[], np.ndarray]
    ) -> Check:
        penalty = float(self._penalty_at(self.step, schedule))
        # Until the start has settled, a lucky score only rewards a model that is not yet fitted.
        if held_out < self.best_loss - schedule.least_gain or self.step <= self.first + schedule.settling:
            self.best_loss, self.improved_at = held_out, self.step
        # Averaging cancels some of each member's overfit, so the ensemble's best point comes a little later.
        if held_out <= self.best_loss + schedule.margin:
            self.kept, self.kept_at, self.kept_penalty = average(), self.step, penalty
        scores = {"training_loss": float(np.nanmean(losses)), "held_out_loss": held_out}
        self.history.append({"step": self.step, "penalty": penalty, **scores})
        return dict(self.history[-1])

    def move_on(self, schedule: Schedule) -> bool:
        """After a check. True if the cool-down now starts, from the kept point."""
        if self.cooling is not None:
            # The noise of the steps held overfitting back, if the loss now rises.
            is_rising = self.step - max(self.kept_at, self.cooling[0]) >= schedule.settling
            self.done = is_rising or self.step >= self.cooling[1]
            return False
        steps, left = self.step - self.first, schedule.max_steps - self.step
        if schedule.has_stalled(steps, self.improved_at - self.first):
            left = min(left, schedule.cooling_steps(self.improved_at - self.first - schedule.settling))
        elif left > schedule.cooling_steps(steps):
            return False
        self.cooling, self.done = (self.step, self.step + left), left <= 0
        return not self.done

    def tell_of_trouble(self, own_optimizer: bool) -> None:
        if self.failure:
            raise InputError(self.failure)
        if self.recoveries:
            rate = self._rate_text(own_optimizer)
            warn(f"Training diverged, and went on from its last good point with {rate}.")
        if self.skipped:
            warn(
                f"{self.skipped} of {(self.step - self.first) * len(self.kept)} batches had no finite "
                "gradient, and were left out of training. Look for extreme covariates or times, and loosen "
                "solver_tolerance if it is set."
            )

    def saved(self, state: State, loss_function: PenalisedLoss) -> dict[str, Any]:
        """With every weight under its name."""
        parameters, average, optimiser = state
        vectors, others = {"parameters": parameters, "average": average}, {"optimizer": _by_path(optimiser)}
        if loss_function.optimizer is None:
            adam = optimiser[1]
            vectors, others = vectors | {"mu": adam.mu, "nu": adam.nu}, {"count": adam.count}
        named = {name: by_name(loss_function.flows, array) for name, array in vectors.items()}
        return vars(self) | {"state": named | others, "kept": by_name(loss_function.flows, self.kept)}

    @classmethod
    def restored(cls, saved: dict[str, Any], loss_function: PenalisedLoss) -> tuple[Run, State]:
        def vectors(weights: dict[str, np.ndarray]) -> np.ndarray:
            return from_names(loss_function.flows, weights)

        fields: dict[str, Any] = saved | {"kept": vectors(saved["kept"])}
        held = fields.pop("state")
        parameters, _, optimiser = loss_function.start(vectors(held["parameters"]))
        if loss_function.optimizer is None:
            moments = {"count": held["count"], "mu": vectors(held["mu"]), "nu": vectors(held["nu"])}
            optimiser = optimiser[0], optimiser[1]._replace(**moments)
        else:
            leaves = [held["optimizer"][path] for path in _by_path(optimiser)]
            optimiser = jax.tree.unflatten(jax.tree.structure(optimiser), leaves)
        return cls(**fields), State(parameters, vectors(held["average"]), optimiser)

    def _penalty_at(self, steps: np.ndarray | int, schedule: Schedule) -> np.ndarray:
        if self.cooling is not None:
            return np.array(self.kept_penalty)
        return schedule.penalty_at(steps - self.first, self.first_penalty)

    def _rate_text(self, own_optimizer: bool) -> str:
        return (
            f"the optimizer's steps times {self.rate:g}" if own_optimizer else f"learning_rate={self.rate:g}"
        )


def _by_path(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
