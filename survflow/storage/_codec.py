"""Objects as JSON plus arrays, without pickle. Only classes marked `@saveable` can be rebuilt."""

import dataclasses
import importlib.util
import inspect
import math
import os
import pkgutil
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

import survflow
from survflow._errors import InputError
from survflow.storage._migrations import MOVED_PACKAGES, completed, named_network_arrays, retired, upgraded

T = TypeVar("T", bound=type)

FORMAT_VERSION = 3
_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def saveable(name: str) -> Callable[[T], T]:
    """Let a class be saved as `name`, which is "package.Class" and belongs to the file format for good.

    The class must be defined in that package, or in the one of `MOVED_PACKAGES`. Its attribute names are
    part of the format. A pickle of it holds that format too, and so names no module.
    """

    def register(cls: T) -> T:
        _CLASSES[name], _NAMES[cls] = cls, name
        cls.__reduce_ex__ = _reduce  # type: ignore[assignment, method-assign]
        if hasattr(cls, "get_params"):
            cls.__setstate__ = _restore  # type: ignore[attr-defined]
        return cls

    return register


def encode(value: Any, arrays: list[Any], where: str = "the model", *, pickling: bool = False) -> Any:
    """Describe `value` in JSON types, appending its arrays to `arrays`.

    When `pickling`, whatever a file would refuse or alter is appended as it is, for pickle to carry.
    """

    def aside(item: Any) -> dict[str, int]:
        arrays.append(item)
        return {"array": len(arrays) - 1}

    def visit(value: Any, where: str) -> Any:
        if type(value) in _NAMES:
            if hasattr(value, "__pre_save__"):
                value.__pre_save__()
            state = {name: visit(item, name) for name, item in _state(value).items()}
            return {"class": _NAMES[type(value)], "state": state}
        if pickling and type(value) not in (type(None), bool, int, str, float, list, tuple, dict):
            return aside(value)
        if isinstance(value, np.generic) and not isinstance(value, np.datetime64 | np.void):
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": repr(value)}
        if isinstance(value, np.random.RandomState | np.random.Generator) or _is_optimizer(value):
            return None  # only the fit needed it, and its state at that time is gone
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, list):
            return [visit(item, where) for item in value]
        if type(value) is tuple:
            return {"tuple": visit(list(value), where)}
        if isinstance(value, dict):
            return {"dict": [visit([key, item], where) for key, item in value.items()]}
        if hasattr(value, "__array__") and hasattr(value, "dtype"):
            array = np.asarray(value)
            if array.dtype == object:
                return {"objects": visit(array.ravel().tolist(), where), "shape": array.shape}
            return aside(array)
        if (equinox := sys.modules.get("equinox")) and isinstance(value, equinox.Module):
            return {"module": type(value).__qualname__, "leaves": visit(_named_arrays(value), where)}
        raise InputError(
            f"Cannot save {where}, a {type(value).__name__}: a model file holds no pickle, so only "
            "survflow's own objects, numbers and text fit in it. Use one of those, or pickle the model "
            "yourself."
        )

    return visit(value, where)


def decode(
    node: Any, arrays: Callable[[int], Any], network: Any = None, version: int = FORMAT_VERSION
) -> Any:
    """The inverse of `encode`. A user's Equinox module is rebuilt on the structure of `network`."""
    refuse_newer(version, "The model")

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
                state = {key: visit(item) for key, item in state.items()}
                return retired(name, state, version) or _build(name, state)
            case {"module": name, "leaves": leaves}:
                return _refill(network, name, visit(leaves))
            case dict():
                raise KeyError(f"unknown entry {sorted(node)}")
        return node

    return upgraded(visit(node), _build)


def refuse_newer(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{what} has format {version}, from a newer survflow; this one reads up to format "
            f"{FORMAT_VERSION}. Upgrade survflow."
        )


def _reduce(self: Any, protocol: int) -> Any:
    if type(self) not in _NAMES:  # a user's subclass
        getattr(self, "__pre_save__", lambda: None)()
        return object.__reduce_ex__(self, protocol)
    carried: list[Any] = []
    return survflow._unpickle, (FORMAT_VERSION, encode(self, carried, pickling=True), carried)


def _state(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    return vars(value)


def _build(name: str, state: dict[str, Any]) -> Any:
    cls = _find_class(name)
    if issubclass(cls, tuple):
        return cls(**state)
    instance = object.__new__(cls)
    _restore(instance, state)
    return instance


def _restore(instance: Any, state: dict[str, Any]) -> None:
    """Set the saved attributes. It is also `__setstate__`, for the pickles of format 1."""
    kind = next(_NAMES[cls] for cls in type(instance).__mro__ if cls in _NAMES)
    for name, item in completed(kind, _defaults(type(instance)) | state, _build).items():
        object.__setattr__(instance, name, upgraded(item, _build))
    if hasattr(instance, "__post_load__"):
        instance.__post_load__()


def _defaults(cls: type) -> dict[str, Any]:
    """An object starts from these, so that a file written before a setting or a field existed still opens."""
    if dataclasses.is_dataclass(cls):
        return {
            each.name: each.default
            for each in dataclasses.fields(cls)
            if each.default is not dataclasses.MISSING
        }
    parameters = inspect.signature(cls).parameters.values() if hasattr(cls, "get_params") else ()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def _find_class(name: str) -> type:
    package, _, member = name.partition(".")
    package = MOVED_PACKAGES.get(package, package)
    spec = importlib.util.find_spec(f"survflow.{package}") if package.isidentifier() else None
    if name not in _CLASSES and spec and spec.submodule_search_locations:
        # A class is known once its module is imported: by its export, or else one module after another.
        getattr(importlib.import_module(spec.name), member, None)
        for module in pkgutil.walk_packages(spec.submodule_search_locations, f"{spec.name}."):
            if name in _CLASSES:
                break
            importlib.import_module(module.name)
    if name not in _CLASSES:
        raise InputError(f"The file holds a {name}, which this survflow does not have. Upgrade survflow.")
    return _CLASSES[name]


def _is_optimizer(value: Any) -> bool:
    return "optax" in sys.modules and isinstance(value, sys.modules["optax"].GradientTransformation)


def _named_arrays(module: Any) -> dict[str, Any]:
    import equinox as eqx

    return leaves_by_name(eqx.filter(module, eqx.is_array))


def _refill(network: Any, name: str, saved: dict[str, np.ndarray] | list[np.ndarray]) -> Any:
    """`network` with the saved weights. In an ensemble, each has a further first axis for the members."""
    import equinox as eqx
    import jax

    if type(network).__qualname__ != name:
        raise InputError(
            f"This model holds the weights of your own {name} network, but not its code. "
            f"Open it with load(path, network=...), passing a {name} of the same shape."
        )
    own = _named_arrays(network)
    saved = named_network_arrays(saved, list(own))
    if saved.keys() != own.keys() or any(
        own[key].shape not in (a.shape, a.shape[1:]) for key, a in saved.items()
    ):
        raise InputError(
            f"The {name} passed as network has other layers or layer sizes than the saved one. Match them."
        )
    weights, rest = eqx.partition(network, eqx.is_array)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(weights), [saved[key] for key in own]), rest)


def leaves_by_name(tree: Any) -> dict[str, Any]:
    """Each leaf under its dotted path, such as "layers.0.weight", in the order in which JAX lists them."""
    import jax  # not at the top, since most model files are read without JAX

    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
