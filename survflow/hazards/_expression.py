"""The value of one factor of a formula, such as `bs(log(size), df=4)`.

The text comes from model files too, so it is never run. It is parsed, and worked out here from a fixed set
of operators and functions.
"""

from __future__ import annotations

import ast
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.interpolate import BSpline

from survflow._errors import InputError, listing, suggestion
from survflow.data import MAX_LEVELS, level_text, warn_of_new_levels

_MOST_DEGREES = 100


class Labels(NamedTuple):
    codes: np.ndarray  # a position in `levels`, or NaN
    levels: tuple[str, ...]


# An array is a number, a list of them, (rows,) or (rows, columns).
Value: TypeAlias = "np.ndarray | Labels | str | list[str]"
Memory: TypeAlias = dict[str, np.ndarray]  # what one call has learned from the training rows


def column_name(node: ast.AST) -> str | None:
    """The name that a node spells, which may have dots, as R's do."""
    if isinstance(node, ast.Attribute) and (start := column_name(node.value)):
        return f"{start}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def names_in(node: ast.AST) -> list[str]:
    """The columns that an expression reads."""
    if name := column_name(node):
        return [name]
    inner = [*node.args, *node.keywords] if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [name for child in inner for name in names_in(child)]


def evaluate(node: ast.AST, column: Callable[[str], Value], memory: dict[str, Memory]) -> Value:
    """`column` gives a column by name. A call that `memory` does not know yet learns from these rows."""

    def value(node: ast.AST) -> Value:
        if name := column_name(node):
            return column(name)
        match node:
            case ast.Constant(value=str(text)):
                return text
            case ast.Constant(value=int(number) | float(number)):
                return np.array(float(number))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return _list(*map(value, items))
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _apply(_OPERATORS[type(op)], value(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _apply(_OPERATORS[type(op)], value(left), value(right))
            case ast.BoolOp(op=op, values=items):
                result = value(items[0])
                for item in items[1:]:
                    result = _apply(_OPERATORS[type(op)], result, value(item))
                return result
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _OPERATORS:
                return _apply(_OPERATORS[type(op)], *_comparable(value(left), value(right), op))
            case ast.Compare(
                left=left,
                ops=[ast.In()],
                comparators=[ast.Call(func=ast.Name(id="c"), args=[_, *_] as items)],
            ):
                tests = (_apply(np.equal, *_comparable(value(left), value(item), ast.Eq())) for item in items)
                return functools.reduce(np.maximum, tests)
            case ast.Call(func=function, args=arguments, keywords=keywords):
                name = (column_name(function) or "").removeprefix("np.")
                settings = {str(item.arg): value(item.value) for item in keywords}
                own = memory.setdefault(ast.unparse(node), {}) if name in _LEARNERS else None
                return _call(name, own, [value(item) for item in arguments], settings)
        raise InputError(f"{ast.unparse(node)} is not arithmetic, a comparison or a call of a function")

    with np.errstate(all="ignore"):
        return value(node)


def _call(name: str, memory: Memory | None, arguments: list[Value], settings: dict[str, Value]) -> Value:
    if name in _ELEMENTWISE:
        if settings or len(arguments) != _ELEMENTWISE[name].nin:
            raise InputError(f"{name} takes {_ELEMENTWISE[name].nin} value(s), and no settings")
        return _apply(_ELEMENTWISE[name], *arguments)
    function: Callable[..., Value] | None = _LEARNERS.get(name) or _OTHERS.get(name)
    if function is None:
        known = [*_ELEMENTWISE, *_LEARNERS, *_OTHERS, "offset", "strata"]
        hint = _ELSEWHERE.get(name) or suggestion(name, known).strip() or f"It may use {', '.join(known)}"
        raise InputError(f"a formula has no function {name!r}. {hint}")
    first = [] if memory is None else [memory]
    try:
        inspect.signature(function).bind(*first, *arguments, **settings)
    except TypeError:
        takes = list(inspect.signature(function).parameters)[len(first) :]
        raise InputError(f"{name} takes the arguments {', '.join(takes)}") from None
    return function(*first, *arguments, **settings)


def _numbers(value: Value) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        held = listing(value.levels, 3) if isinstance(value, Labels) else repr(value)
        raise InputError(f"it needs numbers, but is given the text {held}")
    if value.ndim > 1:
        raise InputError("a spline or a polynomial must stand alone, not within another expression")
    return value


def _apply(function: np.ufunc, *values: Value) -> np.ndarray:
    """NaN where an input is missing. A result that is undefined otherwise is inf, which is refused later."""
    try:
        inputs = np.broadcast_arrays(*map(_numbers, values))
    except InputError:
        raise
    except ValueError:
        raise InputError("it mixes a column and a list") from None
    result = np.asarray(function(*inputs), float)
    return np.where(np.isnan(inputs).any(axis=0), np.nan, np.where(np.isnan(result), np.inf, result))


def _ifelse(test: Value, yes: Value, no: Value) -> np.ndarray:
    """As in R, a row is missing only if its test, or the value that it takes, is."""
    chosen = _apply(np.not_equal, test, np.array(0.0))
    first, second = (_apply(np.add, value, np.zeros_like(chosen)) for value in (yes, no))
    return np.where(np.isnan(chosen), np.nan, np.where(chosen == 1, first, second))


def _comparable(left: Value, right: Value, op: ast.cmpop) -> tuple[Value, Value]:
    """Labels and the level that they are tested for, as codes."""
    if isinstance(right, Labels):
        left, right = (right, left) if isinstance(op, ast.Eq | ast.NotEq) else (left, right)
    if isinstance(left, Labels) and not isinstance(right, Labels) and isinstance(op, ast.Eq | ast.NotEq):
        return left.codes, np.array(float(_position(right, left.levels)))
    return left, right


def _position(level: Value, levels: Sequence[str]) -> int:
    text = level if isinstance(level, str) else level_text(_number(level, "a level"))
    if text not in levels:
        raise InputError(f"there is no level {text!r}, only {listing(levels)}")
    return levels.index(text)


def _number(value: Value, name: str) -> float:
    if _numbers(value).ndim:
        raise InputError(f"{name} must be one number")
    return float(_numbers(value))


def _whole(value: Value | None, name: str, default: int, least: int) -> int:
    number = float(default) if value is None else _number(value, name)
    if not (least <= number <= _MOST_DEGREES and number.is_integer()):
        raise InputError(f"{name} must be a whole number from {least} to {_MOST_DEGREES}")
    return int(number)


def _list(*values: Value) -> np.ndarray | list[str]:
    if values and all(isinstance(value, str) for value in values):
        return list(map(str, values))
    return np.array([_number(value, "each item of a list") for value in values])


def _column(x: Value) -> np.ndarray:
    if _numbers(x).ndim == 0:
        raise InputError("it needs a column, but is given one number")
    return _numbers(x)


def _known(x: Value, least: int = 2) -> np.ndarray:
    """The training values to learn from."""
    values = _column(x)[np.isfinite(_column(x))]
    if len(np.unique(values)) < least:
        raise InputError(f"it needs at least {least} distinct values")
    return values


def _factor(memory: Memory, x: Value, ref: Value | None = None, levels: Value | None = None) -> Labels:
    """Numbers as labels, or labels with another first level or in another order."""
    if isinstance(x, Labels):
        codes, found = x
    else:
        distinct, codes = np.unique(_column(x), return_inverse=True)
        codes = np.where(np.isnan(_column(x)), np.nan, codes)
        found = tuple(map(level_text, distinct[~np.isnan(distinct)]))
    if not memory:
        if len(found) > MAX_LEVELS:
            raise InputError(f"it has {len(found)} levels; the limit is {MAX_LEVELS}")
        order = found if levels is None else _ordered(found, levels)
        first = 0 if ref is None else _position(ref, order)
        memory["levels"] = np.array([*order[first : first + 1], *order[:first], *order[first + 1 :]], str)
    places = {level: float(code) for code, level in enumerate(memory["levels"].tolist())}
    if unseen := [level for level in found if level not in places]:
        warn_of_new_levels("a factor of the formula", unseen)
    recoded = np.array([*(places.get(level, np.nan) for level in found), np.nan])
    return Labels(recoded[np.nan_to_num(codes, nan=-1).astype(int)], tuple(places))


def _ordered(found: tuple[str, ...], levels: Value) -> tuple[str, ...]:
    """R would take a level that is not listed for missing, and drop its rows."""
    listed = levels if isinstance(levels, list) else list(map(level_text, np.ravel(_numbers(levels))))
    if left_out := [level for level in found if level not in listed]:
        raise InputError(f"its levels leave out {listing(left_out)}. List them all")
    return tuple(sorted(found, key=listed.index))


def _cut(memory: Memory, x: Value, breaks: Value) -> Labels:
    """The intervals (a, b] between the breaks, without those that training left empty."""
    edges, values = np.unique(_numbers(breaks)), _column(x)
    if len(edges) < 2:
        raise InputError("cut needs a list of breaks, such as c(0, 50, 70, Inf)")
    if np.any((values <= edges[0]) | (values > edges[-1])):
        raise InputError(f"some values lie outside ({edges[0]:g}, {edges[-1]:g}]. Widen the breaks")
    codes, levels = _factor(memory, np.where(np.isnan(values), np.nan, np.searchsorted(edges, values)))
    return Labels(codes, tuple(f"({edges[int(k) - 1]:g},{edges[int(k)]:g}]" for k in levels))


def _center(memory: Memory, x: Value) -> np.ndarray:
    if not memory:
        memory["mean"] = np.array(_known(x, 1).mean())
    return _column(x) - memory["mean"]


def _scale(memory: Memory, x: Value) -> np.ndarray:
    if not memory:
        memory.update(mean=np.array(_known(x).mean()), deviation=np.array(_known(x).std(ddof=1)))
    return (_column(x) - memory["mean"]) / memory["deviation"]


def _poly(memory: Memory, x: Value, degree: Value | None = None, raw: Value | None = None) -> np.ndarray:
    """Polynomials that are orthonormal on the training rows, by their three-term recurrence."""
    count = _whole(degree, "degree", 1, 1)
    if raw is not None and _number(raw, "raw"):
        return _column(x)[:, None] ** np.arange(1, count + 1)

    def following(t: np.ndarray, terms: list[np.ndarray], k: int) -> np.ndarray:
        norms = memory["norms"]
        return ((t - memory["means"][k]) * terms[-1] - (norms[k] * terms[-2] if k else 0)) / norms[k + 1]

    if not memory:
        known = _known(x, count + 1)
        memory.update(means=np.zeros(count), norms=np.r_[np.sqrt(len(known)), np.ones(count)])
        terms = [np.full(len(known), len(known) ** -0.5)]
        for k in range(count):
            memory["means"][k] = known @ terms[-1] ** 2
            memory["norms"][k + 1] = np.linalg.norm(following(known, terms, k))
            terms.append(following(known, terms, k))
    terms = [np.full(len(_column(x)), 1 / memory["norms"][0])]
    for k in range(count):
        terms.append(following(_column(x), terms, k))
    return np.where(np.isinf(_column(x))[:, None], np.inf, np.column_stack(terms[1:]))


def _splines(memory: Memory, x: Value, inner: int, knots: Value | None, degree: int) -> BSpline:
    """All B-splines over the training range, with `knots`, or else `inner` ones at quantiles."""
    if not memory:
        known = _known(x)
        ends = known.min(), known.max()
        shares = np.linspace(0, 1, inner + 2)[1:-1]
        inside = np.sort(np.ravel(np.quantile(known, shares) if knots is None else _numbers(knots)))
        if knots is None and not np.all(np.diff(np.r_[ends[0], inside, ends[1]]) > 0):
            inside = np.quantile(np.unique(known), shares)  # one value, such as 0, holds most of the rows
        if len(inside) > _MOST_DEGREES or not np.all((ends[0] < inside) & (inside < ends[1])):
            raise InputError(
                f"its knots ({listing(inside)}) must be at most {_MOST_DEGREES}, and lie strictly between "
                f"{ends[0]:g} and {ends[1]:g}. Give other knots"
            )
        memory["knots"] = np.r_[[ends[0]] * (degree + 1), inside, [ends[1]] * (degree + 1)]
    return BSpline(memory["knots"], np.eye(len(memory["knots"]) - degree - 1), degree)


def _bs(
    memory: Memory, x: Value, df: Value | None = None, knots: Value | None = None, degree: Value | None = None
) -> np.ndarray:
    """R's B-splines, which go on as polynomials beyond the training range."""
    power = _whole(degree, "degree", 3, 1)
    basis = _splines(memory, x, _whole(df, "df", power, power) - power, _or_df(knots, df), power)
    return np.where(np.isinf(_column(x))[:, None], np.inf, basis(_column(x))[:, 1:])


def _ns(memory: Memory, x: Value, df: Value | None = None, knots: Value | None = None) -> np.ndarray:
    """R's natural cubic splines, which go on as straight lines."""
    basis, values = _splines(memory, x, _whole(df, "df", 1, 1) - 1, _or_df(knots, df), 3), _column(x)
    ends = memory["knots"][[0, -1]]
    if "free" not in memory:  # the combinations that do not bend at the ends
        memory["free"] = np.linalg.qr(basis(ends, 2)[:, 1:].T, mode="complete")[0][:, 2:]
    inside = np.clip(values, *ends)
    columns = basis(inside) + (values - inside)[:, None] * basis(inside, 1)
    return np.where(np.isinf(values)[:, None], np.inf, columns[:, 1:] @ memory["free"])


def _or_df(knots: Value | None, df: Value | None) -> Value | None:
    if knots is not None and df is not None:
        raise InputError("give df or knots, not both")
    return knots


def _identity(x: Value) -> Value:
    return x


_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}
_ELEMENTWISE: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "sin", "cos")
} | {"pmin": np.minimum, "pmax": np.maximum, "minimum": np.minimum, "maximum": np.maximum}
_LEARNERS: dict[str, Callable[..., Value]] = {
    "bs": _bs,
    "ns": _ns,
    "poly": _poly,
    "center": _center,
    "scale": _scale,
    "cut": _cut,
    "C": _factor,
    "factor": _factor,
    "as_factor": _factor,
    "relevel": _factor,
}
_OTHERS: dict[str, Callable[..., Value]] = {
    "I": _identity,
    "c": _list,
    "ifelse": _ifelse,
    "as_numeric": _numbers,
}
_ELSEWHERE = {
    "cluster": "Give the clusters as the outcome's subject (--subject)",
    "frailty": "Give the outcome a subject (--subject), and set frailty=True (--frailty)",
    "offset": "It must stand alone, as a term of its own",
    "strata": "It must stand alone. For an effect in each stratum, add a term such as age:site",
    **dict.fromkeys(["pspline", "rcs", "cr", "s"], "For a smooth effect, use ns(x, df=4)"),
}
