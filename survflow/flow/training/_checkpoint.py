"""A fit as a job: what identifies it to a checkpoint and to other processes, and when it saves or stops."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import numbers
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from survflow._errors import InputError, warn
from survflow.data import as_seed, check_choice, check_number
from survflow.flow._own_parts import optimizer_signature, same_signature
from survflow.flow.training._architecture import Design
from survflow.flow.training._pilot import MOST_WHOLE_ROWS, PilotSample
from survflow.runtime import exchange, float_type, training_devices
from survflow.storage import TERMINATED, as_path, check_writable, load, remove_drafts, save_model, saveable

FORMAT = 3
# A checkpoint of format 1 has these in place of "auto".
_FIRST_DEFAULTS = {"hidden": "[32, 32]", "members": "5", "max_steps": "5000", "patience": "200"}
_DIFFERENT = (
    "The processes have different {}. They train one model together, so give each the same settings, a "
    "checkpoint in a folder that all of them see, and the whole table, or else say own_share (--own-share)."
)
_START_AGAIN = "To start again, delete it or name another checkpoint."


@saveable("flow.Checkpoint")
@dataclasses.dataclass(frozen=True)
class Checkpoint:
    settings: dict[str, str]  # each as JSON
    data: str  # a SHA-256
    seed: int  # with the step, all the random state there is
    batch_size: int  # as it was chosen
    run: dict[str, Any]
    network: np.ndarray | None = None  # the signature of a user's network
    recipe: int = 1  # its format
    from_pilot: bool = False  # whether it holds only a pilot of its table
    design: Design | None = None  # what the weights belong to, without a user's network

    @property
    def has_indicators(self) -> bool:
        """Whether its weights read an indicator for every level of every column."""
        return self.recipe == 1 if self.design is None else self.design.inputs.coded == 0


def began_whole(path: str | os.PathLike[str] | None) -> bool:
    """Whether there is a checkpoint at `path`, of a fit that holds its whole table, as it must to go on."""
    saved = load(path) if path is not None and as_path(path).is_file() else None
    return isinstance(saved, Checkpoint) and not saved.from_pilot


class Checkpointer:
    """Without a `path` it saves nothing, and only keeps the processes in agreement."""

    def __init__(self, path: str | os.PathLike[str] | None, resume: bool, seconds: float) -> None:
        check_choice(resume, "resume", (False, True))
        self._seconds = check_number(seconds, "checkpoint_seconds", ends="[]")
        if path is None and resume:
            raise InputError("There is nothing to resume from without a checkpoint. Name its file.")
        if not isinstance(path, str | os.PathLike | None):
            raise InputError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path = None if path is None else check_writable(path)
        self._shared = len({device.process_index for device in training_devices()}) > 1
        self.leads = not self._shared or jax.process_index() == 0
        self.saved = self._open(resume)
        self._saved_at = time.monotonic()
        self._pilot: PilotSample | None = None

    def draw_pilot(self, X: Any, y: Any, sample_weight: Any, own_share: bool) -> PilotSample | None:
        """None if the fit is to work on the whole table, which every process then has."""
        check_choice(own_share, "own_share", (False, True))
        rows = len(y) if hasattr(y, "__len__") else 0
        wanted = rows > MOST_WHOLE_ROWS if self.saved is None else self.saved.from_pilot
        is_share = bool(own_share) and self._shared
        if self._shared:
            own = [is_share, None if is_share else [rows, wanted]]
            if any(other != own for other in exchange(own)):
                raise InputError(_DIFFERENT.format("data or checkpoints"))
        if wanted or is_share:
            self._pilot = PilotSample.draw(X, y, sample_weight, is_share=is_share, together=self._shared)
        return self._pilot

    def begin(self, estimator: Any, network: np.ndarray | None, hash_data: Callable[[], str]) -> int:
        """Check that this is the fit of the checkpoint and of the other processes, and return its seed."""
        self._seed = as_seed(estimator.random_state)
        if self.path is None and not self._shared:
            return self._seed
        self._settings, self._network, self._data = _described(estimator), network, hash_data()
        if self._pilot is not None:
            self._data += self._pilot.digest()
        if self.saved is not None:
            self._compare(self.saved, defaults=_described(type(estimator)()))
            self._seed = self.saved.seed
        if self._shared:
            self._agree()
        if self.path is not None and self.leads:
            remove_drafts(self.path)
        return self._seed

    @property
    def design(self) -> Design | None:
        """Of the saved fit, unless its format is an earlier one."""
        return None if self.saved is None else self.saved.design

    @property
    def members(self) -> int | None:
        """Of the saved fit."""
        return None if self.saved is None else len(next(iter(self.saved.run["kept"].values())))

    def describe(self, design: Design, batch_size: int) -> None:
        self._design, self._batch_size = design, batch_size

    def any(self, flag: bool) -> bool:
        """Whether it is true in any process."""
        return any(exchange(flag)) if self._shared else flag

    def after_check(self, run: Callable[[], dict[str, Any]], *, last: bool, terminated: bool) -> None:
        """Save if it is time to. If any process was `terminated`, all of them exit."""
        if self.path is None:
            return
        terminated = self.any(terminated)
        if self.leads and (terminated or last or time.monotonic() - self._saved_at >= self._seconds):
            state = run()
            try:
                checkpoint = Checkpoint(
                    self._settings,
                    self._data,
                    self._seed,
                    self._batch_size,
                    state,
                    self._network,
                    FORMAT,
                    self._pilot is not None,
                    self._design.without_weights(),
                )
                save_model(checkpoint, self.path)
            except (OSError, InputError) as error:
                # Hours of training are worth more than one checkpoint.
                reason = getattr(error, "strerror", None) or error
                warn(f"The checkpoint {self.path} was not written ({reason}). An earlier one is still whole.")
            else:
                if terminated:
                    print(f"Stopped at step {state['step']}. Resume from {self.path}.", file=sys.stderr)
            self._saved_at = time.monotonic()
        if terminated:
            if self._shared:
                exchange(None)  # a scheduler may kill the writer as soon as another process has gone
            raise SystemExit(TERMINATED)

    def _open(self, resume: bool) -> Checkpoint | None:
        if self.path is None:
            return None
        if not self.path.exists():
            if resume and self.leads:
                warn(f"There is no checkpoint at {self.path} yet, so training starts from the beginning.")
            return None
        if not resume:
            raise InputError(f"{self.path} exists. To go on from it, resume. {_START_AGAIN}")
        saved = load(self.path)
        if not isinstance(saved, Checkpoint):
            raise InputError(f"{self.path} holds a {type(saved).__name__}, not a checkpoint. Check the path.")
        return saved

    def _compare(self, saved: Checkpoint, defaults: dict[str, str]) -> None:
        """A setting that did not exist when the checkpoint was written had its default."""
        changes = [
            f"{name} was {old} and is now {self._settings.get(name)}"
            for name, old in (defaults | saved.settings).items()
            if old != self._settings.get(name)
            and not (name == "hidden" and saved.network is not None)  # which it ignored
            and not (
                saved.recipe == 1 and (old, self._settings[name]) == (_FIRST_DEFAULTS.get(name), '"auto"')
            )
        ]
        if not (changes or same_signature(saved.network, self._network)):
            changes.append("the network has the same weights, but computes something else")
        if saved.data != self._data:
            changes.append("the data differ, in their values, columns or order")
        if changes:
            raise InputError(
                f"{self.path} is from another fit: {'; '.join(changes)}. Undo that to resume. {_START_AGAIN}"
            )

    def _agree(self) -> None:
        own = {
            "data": self._data,
            "settings": hashlib.sha256(json.dumps(self._settings).encode()).hexdigest(),
            "checkpoints": [self.path is not None, self.saved and self.saved.run["step"]],
            "seed": self._seed,
        }
        first, *others = exchange(own)
        for what in ("data", "settings", "checkpoints"):
            if any(other[what] != first[what] for other in others):
                raise InputError(_DIFFERENT.format(what))
        self._seed = first["seed"]


def _described(estimator: Any) -> dict[str, str]:
    values = {
        name: value
        for name, value in estimator.get_params(deep=False).items()
        if name not in ("verbose", "warm_start")
    }
    values["precision"] = np.dtype(float_type()).name
    if not isinstance(values["random_state"], numbers.Integral):
        values["random_state"] = None
    if (network := values["network"]) is not None:
        arrays = jax.device_get(jax.tree.leaves(eqx.filter(network, eqx.is_inexact_array)))
        digest = hashlib.sha256(b"".join(repr(array.shape).encode() + array.tobytes() for array in arrays))
        values["network"] = f"{type(network).__name__} {digest.hexdigest()[:12]}"
    if (optimizer := values["optimizer"]) is not None:
        values["optimizer"] = optimizer_signature(optimizer)
    return {name: json.dumps(_plain(value)) for name, value in values.items()}


def _plain(value: Any) -> Any:
    """1 and 1.0 are one setting, and so are a list and a tuple."""
    value = np.asarray(value).tolist()
    return int(value) if isinstance(value, float) and value.is_integer() else value
