"""A model formula: its terms, which formulaic works out, and the features that they make of a table."""

from __future__ import annotations

import ast
import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from survflow._errors import InputError, listing, suggestion, warn
from survflow.data import Encoder, name_key, refuse_rows
from survflow.hazards._expression import Labels, Memory, Value, evaluate, names_in
from survflow.storage import saveable

if TYPE_CHECKING:
    from formulaic.parser.types import ASTNode, Token

MOST_FEATURES = 5_000
_MOST_CHARACTERS = 10_000
_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_BARE_NAME = re.compile(
    r"(?<![\w.%])(?!(?:and|or|not|in)\b)[^\W\d][\w.]*+(?! *(?:\(|=(?!=)))"
)  # but no function or setting
# R's spellings. They are replaced before parsing, as Python gives ^, & and | another precedence.
_FROM_R = {
    r"\^": "**",
    r"\b(splines|survival|stats)::": "",
    r"%in%(?= *c\()": " in ",
    "%in%": ":",  # formulaic would add the main effect of what follows
    r"\b(TRUE|True)\b": "1",
    r"\b(FALSE|False)\b": "0",
    r"!(?!=)": " not ",
    r"&&?": " and ",
    r"\|\|?": " or ",
    r"\bas\.(factor|numeric)\b": r"as_\1",
    r"\bInf\b": "1e999",
}


class Terms(NamedTuple):
    """A parsed formula. In its expressions, each column has a stand-in name, which `columns` translates."""

    products: list[tuple[str, ...]]  # the factors of each term
    offsets: list[str]
    strata: list[str]
    columns: dict[str, str]

    @property
    def names(self) -> list[str]:
        """The columns that are read."""
        return list(dict.fromkeys([*self.columns.values(), *self.strata]))


def parse_formula(text: str, available: Sequence[str], strata: Sequence[str] = ()) -> Terms:
    """The terms of `text` over the `available` columns. A dot stands for all of them but the strata."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if not isinstance(text, str) or not 0 < len(text.strip()) <= _MOST_CHARACTERS:
        raise InputError(
            f'formula must be a text such as "age + arm * sex", of up to {_MOST_CHARACTERS:,} characters.'
        )
    names, places = list(available), {name: j for j, name in enumerate(available)}

    def stand_in(name: str) -> str:
        alike = [name] if name in places else [own for own in names if name_key(own) == name_key(name)]
        if len(alike) != 1:
            hint = suggestion(name, names) or f" The columns are [{listing(names, 20)}]."
            raise InputError(
                f"The formula names {name!r}, but there is no such column.{hint} A name with spaces or signs "
                "goes between backticks."
            )
        return f"_{places[alike[0]]}_"

    pieces = _QUOTED.split(text.strip().removeprefix("~"))
    for k, piece in enumerate(pieces):
        if k % 2:
            pieces[k] = stand_in(piece[1:-1]) if piece.startswith("`") else piece
            continue
        if "~" in piece:
            raise InputError(
                "A formula holds only what follows the ~. Give the outcome as y, or by its flags."
            )
        for theirs, ours in _FROM_R.items():
            piece = re.sub(theirs, ours, piece)
        pieces[k] = _BARE_NAME.sub(lambda name: stand_in(name[0]), piece)
    columns = {f"_{j}_": name for j, name in enumerate(names)}
    dot = [own for own, name in columns.items() if name not in strata]
    parser, context = DefaultFormulaParser(), {"__formulaic_variables_available__": dot}
    try:
        if _most_terms(parser.get_ast("".join(pieces), context=dict(context)), len(dot)) > MOST_FEATURES:
            raise InputError(
                f"The formula expands to more than {MOST_FEATURES:,} terms. Write fewer interactions."
            )
        found = [
            [str(factor.expr) for factor in term.factors]
            for term in parser.get_terms("".join(pieces), context=context).root
        ]
        return _sorted_terms(found, columns)
    except (FormulaicError, SyntaxError, RecursionError, AttributeError, KeyError, OverflowError) as error:
        cause = _with_names(str(error).partition("\n")[0].rstrip("."), columns)
        raise InputError(
            f"The formula {text[:200]!r} cannot be read: {cause}. "
            "Put a name with spaces or signs between backticks."
        ) from None


def _most_terms(node: ASTNode | Token | None, dot: int) -> float:
    """A bound on the work of expanding a formula, which can grow as 2 ** its length."""
    arguments = getattr(node, "args", None)
    if arguments is None:
        return 1
    sizes, symbol = [_most_terms(argument, dot) for argument in arguments], getattr(node, "operator").symbol  # noqa: B009
    if symbol == "**":
        power = str(getattr(arguments[1], "token", 1))
        return min(max(sizes[0], 2) ** min(int(power) if power.isdigit() else 1, 20), 1e9)
    by_symbol = {".": dot, ":": math.prod(sizes), "*": math.prod(sizes) + sum(sizes)}
    return min(by_symbol.get(symbol, sum(sizes)), 1e9)


def _sorted_terms(found: list[list[str]], columns: dict[str, str]) -> Terms:
    """Offsets and strata set apart, and the other terms with the main effects first."""
    if ["1"] not in found:
        raise InputError(
            "The baseline is a model's intercept, and cannot be removed. Leave out the 0 or the -1."
        )
    terms = Terms([], [], [], {})
    for factors in found:
        nodes = [ast.parse(text, mode="eval").body for text in factors]
        match nodes:
            case [ast.Constant(value=1)]:
                continue
            case [ast.Call(func=ast.Name(id="strata"), args=[_, *_] as given, keywords=[])]:
                if not all(isinstance(node, ast.Name) for node in given):
                    raise InputError(
                        "strata() takes columns as they are. Add a column of the bands or groups."
                    )
                terms.strata.extend(columns[ast.unparse(node)] for node in given)
                continue
            case [ast.Call(func=ast.Name(id="offset"), args=[known], keywords=[])]:
                terms.offsets.append(ast.unparse(known))
            case _:
                terms.products.append(tuple(map(ast.unparse, nodes)))
        terms.columns.update((name, columns[name]) for node in nodes for name in names_in(node))
    terms.products.sort(key=len)
    return terms


@saveable("hazards.Formula")
@dataclasses.dataclass
class Formula:
    """The features of a formula, coded as R codes them.

    Where a column is missing, the features that read it stand at their training means. A column that had
    missing values in training gains an indicator of them, as a term of its own.
    """

    products: list[tuple[str, ...]]
    offsets: list[str]
    columns: dict[str, str]
    encoder: Encoder  # of the columns that are read
    memory: dict[str, Memory]
    means: np.ndarray
    mean_offset: float
    source: np.ndarray  # for each feature, the position of its term

    @classmethod
    def learn(cls, terms: Terms, frame: pd.DataFrame, weights: np.ndarray) -> Formula:
        frame = frame[[name for name in frame.columns if name in terms.columns.values()]]
        encoder = Encoder.learn(frame, weights, drop_first=True)
        formula = cls(
            terms.products, terms.offsets, terms.columns, encoder, {}, np.empty(0), 0.0, np.empty(0, int)
        )
        codes, means, source = encoder.schema.codes(frame), [], []
        for term, _, values in formula._features(codes):
            known = weights * ~np.isnan(values)
            means.append(known @ np.nan_to_num(values) / (known.sum() or 1.0))
            source.append(term)
        formula.means, formula.source = np.array(means), np.array(source, int)
        formula.mean_offset = float(np.average(formula._offset(codes), weights=weights))
        return formula

    @property
    def term_names(self) -> list[str]:
        flagged = itertools.compress(self.encoder.schema.names, self.encoder.flagged)
        return [
            *(":".join(map(self._shown, term)) for term in self.products),
            *(f"{name}=missing" for name in flagged),
        ]

    def expand(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """The features, and the offset less its training mean."""
        codes = self.encoder.schema.codes(frame)
        for index in np.flatnonzero(np.isnan(codes).any(axis=0) & ~self.encoder.flagged):
            warn(
                f"Column {self.encoder.schema.names[index]!r} has missing values, but had none in training. "
                "Its terms stand at their training means in those rows."
            )
        names, table = [], np.empty((len(codes), len(self.means)), order="F")
        for j, (_, name, values) in enumerate(self._features(codes)):
            names.append(name)
            table[:, j] = np.where(np.isnan(values), self.means[j], values)
        return pd.DataFrame(table, columns=names), self._offset(codes) - self.mean_offset

    def _features(self, codes: np.ndarray) -> Iterator[tuple[int, str, np.ndarray]]:
        value, count = functools.cache(lambda text: self._value(text, codes)), 0
        for k, term in enumerate(self.products):
            parts = []
            for factor in term:
                # A first level is left out if an earlier term already spans the rest of this one.
                rest = set(term) - {factor}
                spanned = not rest or any(rest <= set(earlier) for earlier in self.products[:k])
                parts.append(_parts(self._shown(factor), value(factor), spanned))
            if (count := count + math.prod(map(len, parts))) > MOST_FEATURES:
                raise InputError(
                    f"The formula expands to more than {MOST_FEATURES:,} features. Write fewer interactions."
                )
            for backwards in itertools.product(*parts[::-1]):
                name = ":".join(part.name for part in backwards[::-1])
                yield k, name, np.prod([part.numbers() for part in backwards], axis=0)
        for k, index in enumerate(np.flatnonzero(self.encoder.flagged), len(self.products)):
            yield k, f"{self.encoder.schema.names[index]}=missing", np.isnan(codes[:, index]) * 1.0

    def _offset(self, codes: np.ndarray) -> np.ndarray:
        total = np.zeros(len(codes))
        for text in self.offsets:
            value = self._value(text, codes)
            if isinstance(value, Labels) or value.ndim > 1:
                raise InputError(f"The offset {self._shown(text)} must be one number for each row.")
            refuse_rows(np.isnan(value), f"The offset {self._shown(text)} is missing", "Give every row one.")
            total += value
        return total

    def _value(self, text: str, codes: np.ndarray) -> np.ndarray | Labels:
        schema, shown = self.encoder.schema, self._shown(text)

        def column(stand_in: str) -> Value:
            j = schema.names.index(self.columns[stand_in])
            values, levels = codes[:, j], schema.columns[j].levels
            return values if levels is None else Labels(np.where(values < 0, np.nan, values), levels)

        try:
            node = ast.parse(text, mode="eval").body
            if not names_in(node):
                raise InputError("it reads no column")
            value = evaluate(node, column, self.memory)
        except (InputError, KeyError, SyntaxError, RecursionError, OverflowError) as error:
            cause = self._shown(str(error))
            raise InputError(
                f"The formula's {shown} cannot be used: {cause}{'' if cause.endswith('?') else '.'}"
            ) from None
        assert not isinstance(value, str | list)
        if not isinstance(value, Labels):
            undefined = np.isinf(value).sum(axis=tuple(range(1, value.ndim))) > 0
            remedy = "Shift the column, as in log(x + 1), or correct the value."
            refuse_rows(undefined, f"The formula's {shown} is infinite or undefined", remedy)
        return value

    def _shown(self, text: str) -> str:
        return _with_names(text, self.columns)


def _with_names(text: str, columns: dict[str, str]) -> str:
    return re.sub(r"\b_\d+_\b", lambda found: columns.get(found[0], found[0]), text)


class _Part(NamedTuple):
    """One column of a factor: its `values`, or with a `level` the indicator of that code among them."""

    name: str
    values: np.ndarray
    level: int | None = None

    def numbers(self) -> np.ndarray:
        return (
            self.values
            if self.level is None
            else np.where(np.isnan(self.values), np.nan, self.values == self.level)
        )


def _parts(name: str, value: np.ndarray | Labels, drop_first: bool) -> list[_Part]:
    if isinstance(value, Labels):
        return [_Part(f"{name}={level}", value.codes, code) for code, level in enumerate(value.levels)][
            drop_first:
        ]
    if value.ndim == 1:
        return [_Part(name, value)]
    return [_Part(f"{name}[{k + 1}]", column) for k, column in enumerate(value.T)]
