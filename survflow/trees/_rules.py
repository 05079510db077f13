"""A tree's splits in words."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from survflow.data import Column, Schema
from survflow.trees._engine import Tree


@dataclasses.dataclass(frozen=True)
class Condition:
    """What the splits on a path ask of one column."""

    column: Column
    low: float = -np.inf
    high: float = np.inf
    excluded: frozenset[int] = frozenset()  # levels
    missing: bool = True  # whether a missing value passes
    missing_seen: bool = False

    def __and__(self, other: Condition) -> Condition:
        return Condition(
            self.column,
            max(self.low, other.low),
            min(self.high, other.high),
            self.excluded | other.excluded,
            self.missing and other.missing,
            self.missing_seen or other.missing_seen,
        )

    def __str__(self) -> str:
        name, levels = self.column.name, self.column.levels
        if self.low == np.inf or (levels and len(self.excluded) == len(levels)):
            return f"{name} is missing"
        if levels and self.excluded:
            inside = [level for code, level in enumerate(levels) if code not in self.excluded]
            outside = [levels[code] for code in sorted(self.excluded)]
            verb, shown = ("in", inside) if len(inside) <= max(4, len(outside)) else ("not in", outside)
            text = f"{name} {verb} {{{', '.join(shown)}}}"
        elif self.high < np.inf:
            start = f"{number_text(self.low, 5, 1)} < " if self.low > -np.inf else ""
            text = f"{start}{name} <= {number_text(self.high, 5, 1)}"
        elif self.low > -np.inf:
            text = f"{name} > {number_text(self.low, 5, 1)}"
        else:
            return f"{name} is not missing"
        return f"({text} or missing)" if self.missing and self.missing_seen else text


def number_text(value: float, digits: int = 4, decimals: int = 0) -> str:
    """At least this many significant digits and decimals, and no exponent for an everyday amount."""
    if not 1 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    return np.format_float_positional(
        value, max(digits - int(math.log10(abs(value))) - 1, decimals), trim="-"
    )


def branch_condition(tree: Tree, schema: Schema, index: int) -> Condition:
    """What sends a row from a node's parent to the node."""
    parent = tree.nodes[tree.nodes["parent"][index]]
    column, left = schema.columns[parent["feature"]], index == parent["left"]
    branch = Condition(
        column, missing=bool(parent["missing_left"]) == left, missing_seen=bool(parent["missing_seen"])
    )
    if column.levels is None:
        cut = float(parent["threshold"])
        return dataclasses.replace(branch, high=cut) if left else dataclasses.replace(branch, low=cut)
    listed = frozenset(tree.levels[parent["levels_start"] : parent["levels_stop"]].astype(int).tolist())
    return dataclasses.replace(
        branch, excluded=frozenset(range(len(column.levels))) - listed if left else listed
    )


def path_conditions(tree: Tree, schema: Schema) -> list[dict[str, Condition]]:
    """For each node, the conditions by column that lead to it, with the latest last."""
    paths: list[dict[str, Condition]] = [{}]
    for index in range(1, len(tree.nodes)):
        path, latest = dict(paths[tree.nodes["parent"][index]]), branch_condition(tree, schema, index)
        earlier = path.pop(latest.column.name, latest)
        paths.append(path | {latest.column.name: earlier & latest})
    return paths


def branch_labels(tree: Tree, schema: Schema) -> list[str]:
    """For each node, all that its path asks of the column that its parent splits."""
    return [str([*path.values()][-1]) if path else "all rows" for path in path_conditions(tree, schema)]


def leaf_rules(tree: Tree, schema: Schema) -> list[str]:
    paths = path_conditions(tree, schema)
    return [" and ".join(map(str, paths[leaf].values())) or "all rows" for leaf in tree.leaves]


def outline(tree: Tree, schema: Schema, summaries: list[str]) -> str:
    """One indented line for each node."""
    labels, numbers = branch_labels(tree, schema), {leaf: k for k, leaf in enumerate(tree.leaves)}
    lines = []
    for index in np.lexsort((tree.nodes["depth"], tree.nodes["start"])):
        leaf = f"  [leaf {numbers[index]}]" if index in numbers else ""
        lines.append(f"{'    ' * tree.nodes['depth'][index]}{labels[index]}: {summaries[index]}{leaf}")
    return "\n".join(lines)
