"""Objects as JSON plus arrays, without pickle. Only classes marked `@saveable` can be rebuilt."""

import dataclasses
import importlib.util
import inspect
import math
import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from survflow._errors import InputError

T = TypeVar("T", bound=type)

_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def saveable(name: str) -> Callable[[T], T]:
    """Let a class be saved as `name`, which is "package.Class" and belongs to the file format for good.

    The package must export the class, or define it when imported. Its attribute names are part of the format.
    """

    def register(cls: T) -> T:
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return register


def encode(value: Any, arrays: list[np.ndarray], where: str = "the model") -> Any:
    """Describe `value` in JSON types, appending its arrays to `arrays`."""
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64 | np.void):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None  # as a `random_state`, it has moved on since the fit, and would not repeat it either
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list):
        return [encode(item, arrays, where) for item in value]
    if type(value) in _NAMES:
        state = {name: encode(item, arrays, name) for name, item in _state(value).items()}
        return {"class": _NAMES[type(value)], "state": state}
    if type(value) is tuple:
        return {"tuple": encode(list(value), arrays, where)}
    if isinstance(value, dict):
        return {"dict": [encode([key, item], arrays, where) for key, item in value.items()]}
    if hasattr(value, "__array__") and hasattr(value, "dtype"):
        array = np.asarray(value)
        if array.dtype == object:
            return {"objects": encode(array.ravel().tolist(), arrays, where), "shape": array.shape}
        arrays.append(array)
        return {"array": len(arrays) - 1}
    if (equinox := sys.modules.get("equinox")) and isinstance(value, equinox.Module):
        return {"module": type(value).__qualname__, "leaves": encode(_array_leaves(value), arrays, where)}
    raise InputError(
        f"Cannot save {where}, a {type(value).__name__}: a model file holds no pickle, so only survflow's "
        "own objects, numbers and text fit in it. Use one of those, or pickle the model yourself."
    )


def decode(node: Any, arrays: Callable[[int], np.ndarray], network: Any = None) -> Any:
    """The inverse of `encode`. A user's Equinox module is rebuilt on the structure of `network`."""

    def visit(node: Any) -> Any:
        match node:
            case list():
                return [visit(item) for item in node]
            case {"float": text}:
                return float(text)
            case {"tuple": items}:
                return tuple(visit(items))
            case {"dict": pairs}:
                return dict(visit(pairs))
            case {"array": index}:
                return arrays(index)
            case {"objects": items, "shape": shape}:
                return np.fromiter(visit(items), object, len(items)).reshape(shape)
            case {"class": name, "state": state}:
                return _rebuild(_find_class(name), {key: visit(item) for key, item in state.items()})
            case {"module": name, "leaves": leaves}:
                return _refill(network, name, visit(leaves))
            case dict():
                raise KeyError(f"unknown entry {sorted(node)}")
        return node

    return visit(node)


def _state(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    return vars(value)


def _rebuild(cls: type, state: dict[str, Any]) -> Any:
    if issubclass(cls, tuple):
        return cls(**state)
    instance = object.__new__(cls)
    for name, item in (_default_settings(cls) | state).items():
        object.__setattr__(instance, name, item)
    if hasattr(instance, "_check_loaded"):
        instance._check_loaded()
    return instance


def _default_settings(cls: type) -> dict[str, Any]:
    """An estimator starts from these, so that a file written before a setting existed still opens."""
    parameters = inspect.signature(cls).parameters.values() if hasattr(cls, "get_params") else ()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def _find_class(name: str) -> type:
    package, _, member = name.partition(".")
    if name not in _CLASSES and package.isidentifier() and importlib.util.find_spec(f"survflow.{package}"):
        getattr(importlib.import_module(f"survflow.{package}"), member, None)  # an export loads on first use
    if name not in _CLASSES:
        raise InputError(f"The file holds a {name}, which this survflow does not have. Upgrade survflow.")
    return _CLASSES[name]


def _array_leaves(module: Any) -> list[Any]:
    import equinox as eqx
    import jax

    return jax.tree.leaves(eqx.filter(module, eqx.is_array))


def _refill(network: Any, name: str, leaves: list[np.ndarray]) -> Any:
    import equinox as eqx
    import jax

    if type(network).__qualname__ != name:
        raise InputError(
            f"This model holds the weights of your own {name} network, but not its code. "
            f"Open it with load(path, network=...), passing a {name} of the same shape."
        )
    if [leaf.shape for leaf in _array_leaves(network)] != [leaf.shape for leaf in leaves]:
        raise InputError(
            f"The {name} passed as network has other layer sizes than the saved one. Match them."
        )
    weights, rest = eqx.partition(network, eqx.is_array)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(weights), leaves), rest)
