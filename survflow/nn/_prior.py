"""The prior that a module declares for each of its weights, as the metadata of that field."""

import dataclasses
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

T = TypeVar("T")


class Prior(NamedTuple):
    """A normal prior around 0, of precision `fixed + penalty * penalised`."""

    fixed: float = 0.0
    penalised: float = 0.0


def prior(fixed: float = 0.0, penalised: float = 0.0) -> dict[str, Prior]:
    return {"prior": Prior(fixed, penalised)}


def declared(tree: T, part: str) -> T:
    """`tree` with each weight replaced by that `part` of its prior, or by 0 if it declares none."""

    def of_module(module: object) -> object:
        if not isinstance(module, eqx.Module):
            return filled(module, 0.0)
        values = (
            filled(getattr(module, field.name), getattr(field.metadata["prior"], part))
            if "prior" in field.metadata
            else declared(getattr(module, field.name), part)
            for field in dataclasses.fields(module)
            if not field.metadata.get("static")
        )
        return jax.tree.unflatten(jax.tree.structure(module), jax.tree.leaves(list(values)))

    return jax.tree.map(of_module, tree, is_leaf=lambda node: isinstance(node, eqx.Module))


def filled(tree: T, value: float) -> T:
    return jax.tree.map(lambda leaf: np.full(leaf.shape, value) if eqx.is_inexact_array(leaf) else leaf, tree)
