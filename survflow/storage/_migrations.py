"""All that is known of earlier formats: how their files, checkpoints and pickles become today's objects.

Format 1 held a flow as a template and one vector of weights for each member, in the order of the template's
fields. Its pickles name classes by the modules that they were in.
"""

from __future__ import annotations

import copy
import dataclasses
import math
import sys
import types
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

Build = Callable[[str, dict[str, Any]], Any]  # from a saved class's name and its attributes to the object

# The flow's classes in format 1: the module in survflow.flow that each was in, and its fields in order.
_FORMAT_1 = {
    "Checkpoint": ("_checkpoint", "settings data seed batch_size run network"),
    "Clock": ("_clock", "unit spread masses"),
    "ConditionalFlow": ("_flow", "conditioner stages shared shared_gates base basis_size cure masses"),
    "Conditioner": ("_conditioner", "bias score loadings skip head network inputs"),
    "Ensemble": ("_ensemble", "template parameters inputs clock follow_up knots steps warps"),
    "GatedField": ("_field", "bases window_offset window_narrowing"),
    "NeuralBasis": ("_field", "of_state of_time"),
    "Perceptron": ("_layers", "weights biases"),
    "SmoothSteps": ("_field", "offset sharpening tilt"),
    "Warp": ("_warp", "times flow_times"),
}
_MOVED = {"_multilevel": "MultilevelFlow"}  # only the module changed
_WEIGHT_ORDER = " ".join(
    _FORMAT_1[name][1]
    for name in ("ConditionalFlow", "Conditioner", "GatedField", "SmoothSteps", "NeuralBasis", "Perceptron")
).split()
# Classes that are no longer defined in the package that their saved name gives.
MOVED_PACKAGES = {"io": "data"}
# Fitted attributes that a class has gained since its first release, with what stands for them in older files.
_LINEAR: dict[str, Any] = {"offsets_": 0.0, "tests_": {}, "n_subjects_": None, "parameter_covariance_": None}
_ADDED: dict[str, dict[str, Any]] = {
    "extremes.ConditionalTail": {"signed_values_": None},
    "flow.FlowSurvival": {"level_orders_": {}},
    "gradients.GradientSelector": {"point_weights_": None},
    "hazards.Cox": _LINEAR | {"strata_": np.empty((1, 0), int), "baseline_underflows_": False},
    "hazards.Weibull": _LINEAR,
}


def completed(name: str, state: dict[str, Any], build: Build) -> dict[str, Any]:
    """The attributes of a saved `name`, with those that a fit has only recorded since."""
    if name not in _ADDED or "schema_" not in state:
        return state
    state = copy.deepcopy(_ADDED[name]) | state
    if state.get("network_signature_") is not None:  # a user's network ignored the default widths
        state["hidden"] = "auto"
    if "slopes_" in state:  # robust had no "auto"
        state.setdefault("robust_", state["robust"] is True or state.get("fine_gray") is not None)
    if name == "hazards.Cox" and "encoder_" in state and not state.get("strata_schema_"):
        covariates = set(state["encoder_"].schema.names)  # the strata were the columns that it lacked
        strata = tuple(column for column in state["schema_"].columns if column.name not in covariates)
        state["strata_schema_"] = build("data.Schema", {"columns": strata, "named": True})
    return state


def completed_flow(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled `nn.Flow`, whose time scale was no array in version 0.1."""
    if "time_scale" in state:
        import jax.numpy as jnp

        state["_time_scale"] = jnp.array([state.pop("time_scale"), 1.0])
    return state


class Retired:
    """An object of format 1, as the attributes that it had."""

    kind: ClassVar[str]

    def __new__(cls, *values: Any) -> Retired:  # a named tuple's pickle passes its fields
        record = super().__new__(cls)
        vars(record).update(zip(_FORMAT_1[cls.kind][1].split(), values, strict=False))
        return record


_RETIRED = {kind: type(kind, (Retired,), {"kind": kind}) for kind in _FORMAT_1}


def retired(name: str, state: dict[str, Any], version: int) -> Retired | None:
    """The stand-in for a class that a file of this version names, if the class has changed since."""
    if version > 1 or (kind := name.removeprefix("flow.")) not in _RETIRED:
        return None
    record = _RETIRED[kind]()
    vars(record).update(state)
    return record


def restore_old_modules(flow: types.ModuleType) -> None:
    """Let `pickle` find the classes of `survflow.flow` where they were."""
    homes = [(module, kind, _RETIRED[kind]) for kind, (module, _) in _FORMAT_1.items()]
    for module, kind, cls in homes + [(old, kind, getattr(flow, kind)) for old, kind in _MOVED.items()]:
        name = f"{flow.__name__}.{module}"
        setattr(sys.modules.setdefault(name, types.ModuleType(name)), kind, cls)


def upgraded(value: Any, build: Build) -> Any:
    """Today's form of an attribute, or of a whole file's content."""
    if not isinstance(value, Retired):
        return value
    state = vars(value)
    if value.kind == "Checkpoint":
        return build("flow.Checkpoint", state | {"run": _upgraded_run(state["run"])})
    members = _stacked(state["template"], PackedWeights(state["parameters"]), build)
    kept = {name: state[name] for name in ("inputs", "follow_up", "knots", "steps")}
    warps = tuple(warp and build("flow.Warp", vars(warp)) for warp in state.get("warps", ()))
    scale = build("flow.TimeScale", vars(state["clock"]))
    return build("flow.FittedEnsemble", kept | {"members": members, "time_scale": scale, "warps": warps})


@dataclasses.dataclass
class PackedWeights:
    """Format 1's vector of weights for each member, read from the front."""

    vectors: np.ndarray
    used: int = 0

    def take(self, shape: tuple[int, ...]) -> np.ndarray:
        first, self.used = self.used, self.used + math.prod(shape)
        return self.vectors[:, first : self.used].reshape(len(self.vectors), *shape)


def named_weights(saved: dict[str, np.ndarray], shapes: dict[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    """A checkpoint's weights by name. Format 1 has no shapes, so the resumed fit supplies them."""
    if set(saved) != {"packed"}:
        return saved

    def place(name: str) -> list[int]:
        parts = [part for part in name.split(".") if part != "time_map"]
        if "network" in parts:  # a user's network kept the order of its own fields, as `shapes` does
            parts = parts[: parts.index("network") + 1]
        return [int(part) if part.isdigit() else _WEIGHT_ORDER.index(part) for part in parts]

    packed = PackedWeights(saved["packed"])
    return {name: packed.take(shapes[name]) for name in sorted(shapes, key=place)}


def named_network_arrays(
    saved: dict[str, np.ndarray] | list[np.ndarray], names: list[str]
) -> dict[str, np.ndarray]:
    """The arrays of a user's network by name. Format 1 listed them in the order of its fields."""
    if isinstance(saved, dict):
        return saved
    return dict(zip(names, saved, strict=True)) if len(saved) == len(names) else {}


def _upgraded_run(run: dict[str, Any]) -> dict[str, Any]:
    state = {name: array if name == "count" else {"packed": array} for name, array in run["state"].items()}
    return run | {"state": state, "kept": {"packed": run["kept"]}}


def _stacked(part: Any, weights: PackedWeights, build: Build) -> Any:
    """A part of the template, with each member's weights in place of its own."""
    if isinstance(part, tuple):
        return tuple(_stacked(item, weights, build) for item in part)
    if not isinstance(part, Retired):  # an array, a setting, or a user's network
        import equinox as eqx
        import jax

        return jax.tree.map(
            lambda leaf: weights.take(leaf.shape) if eqx.is_inexact_array(leaf) else leaf, part
        )
    state = {name: _stacked(vars(part)[name], weights, build) for name in _FORMAT_1[part.kind][1].split()}
    if part.kind != "ConditionalFlow":
        return build(f"flow.{part.kind}", state)
    conditioner = state.pop("conditioner")
    return build("flow.Member", {"conditioner": conditioner, "time_map": build("flow.TimeMap", state)})
