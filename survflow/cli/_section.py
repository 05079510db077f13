"""The base of every command's options, and how the type of a field decides the way that it is written."""

from __future__ import annotations

import csv
import re
import tomllib
import types
import typing
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import pydantic

from survflow._errors import InputError
from survflow.storage import as_path

T = TypeVar("T")
_DEEPEST = 32
_LONG_KEY = re.compile(
    rf"""(?:^|[{{,])[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+') *+\. *+){{{_DEEPEST}}}""", re.M
)
POSITIONAL = "positional"
Positional = Annotated[T, POSITIONAL]


class Section(pydantic.BaseModel):
    """A table of a config. An unknown key is an error, and the docstring under a field is its help.

    Text given for a list is split at commas. Text given for a table or a list of tables is read as TOML.
    """

    model_config = pydantic.ConfigDict(
        extra="forbid",
        use_attribute_docstrings=True,
        coerce_numbers_to_str=True,
        defer_build=True,
        protected_namespaces=(),
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _read_loosely(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        values = {key.replace("-", "_"): value for key, value in values.items()}
        for name, field in cls.model_fields.items():
            value, shape = values.get(name), shape_of(field.annotation)
            if isinstance(value, str) and shape == "list":
                values[name] = split_list(value)
            elif isinstance(value, str) and shape == "nested":
                values[name] = toml_value(value)
            elif isinstance(value, int | float) and shape == "list":
                values[name] = [str(value).lower() if isinstance(value, bool) else value]
        return values

    @pydantic.field_validator("*")
    @classmethod
    def _find_addresses(cls, value: object) -> object:
        if isinstance(value, tuple):
            return tuple(as_path(item) if isinstance(item, Path) else item for item in value)
        return as_path(value) if isinstance(value, Path) else value

    @classmethod
    def hint_for(cls, key: str) -> str:
        """Where an unknown option belongs, as a sentence with a leading space, or nothing."""
        return ""


def alternatives(annotation: object) -> list[Any]:
    """The types that a field may have, other than None."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        return alternatives(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return [kind for argument in arguments for kind in alternatives(argument)]
    return [] if annotation is type(None) else [annotation]


def sections_in(annotation: object) -> list[type[Section]]:
    if typing.get_origin(annotation) is None and isinstance(annotation, type):
        return [annotation] if issubclass(annotation, Section) else []
    return [section for argument in typing.get_args(annotation) for section in sections_in(argument)]


def shape_of(annotation: object) -> Literal["switch", "list", "mapping", "nested", "value"]:
    origins = {typing.get_origin(kind) or kind for kind in alternatives(annotation)}
    if origins == {dict}:
        return "mapping"
    if sections_in(annotation):
        return "nested"
    if origins == {bool}:
        return "switch"
    return "list" if origins <= {tuple, list} else "value"


def split_list(text: str) -> list[str]:
    """Split at commas. An item with a comma in it goes in double quotes."""
    rows = csv.reader(text.splitlines(), skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def read_toml(text: str, source: str) -> dict[str, Any]:
    """`tomllib.loads`, within limits: its time and memory grow faster than the depth of the nesting."""
    too_deep = InputError(f"{source} is nested more than {_DEEPEST} levels deep, the limit. Flatten it.")
    if _LONG_KEY.search(text):
        raise too_deep
    try:
        level: list[object] = [values := tomllib.loads(text)]
    except RecursionError:
        raise too_deep from None
    for _ in range(_DEEPEST + 1):
        level = [
            item
            for part in level
            if isinstance(part, dict | list)
            for item in (part.values() if isinstance(part, dict) else part)
        ]
    if level:
        raise too_deep
    return values


def toml_value(text: str) -> Any:
    """A number, list or table as TOML writes it, true, false or none. Anything else is plain text."""
    words = {"true": True, "false": False, "none": None}
    try:
        return (
            words[text.lower()]
            if text.lower() in words
            else read_toml(f"value = {text}", "A flag's value")["value"]
        )
    except tomllib.TOMLDecodeError:
        return text
