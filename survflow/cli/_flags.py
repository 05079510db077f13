"""A command's flags and its TOML config, both made from its `Options` and checked by it."""

import argparse
import inspect
import tomllib
import typing
from pathlib import Path
from typing import Any, Literal, NoReturn, TypeVar

import pydantic
from pydantic.fields import FieldInfo

from survflow._errors import InputError, listing, suggestion
from survflow.cli._options import refuse_overwrites
from survflow.cli._section import (
    POSITIONAL,
    Section,
    alternatives,
    read_toml,
    sections_in,
    shape_of,
    split_list,
    toml_value,
)
from survflow.storage import as_path

_MOST_CONFIG_BYTES = 4_000_000

S = TypeVar("S", bound=Section)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def parse(command: str, about: str, schema: type[S], words: list[str]) -> S:
    """The options that `words` give, on top of those of a config: --config FILE, or a .toml given first."""
    fields = _fields(schema)
    parser = _Parser(
        f"survflow {command}",
        usage=" ".join(
            ["%(prog)s", *(key.upper() for key in fields if _is_positional(fields[key])), "[options]"]
        ),
        description=about,
        allow_abbrev=False,
        argument_default=argparse.SUPPRESS,
    )
    _add_flags(parser, schema)
    if words and words[0].lower().endswith(".toml") and not words[0].startswith("-"):
        words = ["--config", *words]
    namespace, unknown = parser.parse_known_intermixed_args(words)
    if unknown:
        flag = unknown[0].partition("=")[0]
        hint = schema.hint_for(flag[2:].replace("-", "_")) if flag.startswith("--") else ""
        hint = hint or suggestion(flag, ["--config", *(_flag(key, fields) for key in fields)])
        if flag.endswith(".parquet") and Path(flag).is_file():  # the shell has expanded a pattern
            hint = " To read many Parquet files, give their folder, or a pattern in quotes."
        raise InputError(f"Unknown argument {flag!r}.{hint or f' See `{parser.prog} --help`.'}")
    flags = {key: value for key, value in vars(namespace).items() if value not in ([], None)}
    config = _only("--config", flags.pop("config")) if "config" in flags else None
    values = read_config(config) if config else {}
    for key, given in flags.items():
        values[key] = _flag_value(key, given, fields[key], values.get(key))
    try:
        options = schema.model_validate(values)
    except pydantic.ValidationError as error:
        raise InputError(explain(error, schema, config, set(flags))) from None
    refuse_overwrites(options, config)
    return options


def read_config(path: str | Path) -> dict[str, Any]:
    from survflow.io import decode_text

    if not as_path(path).exists():
        raise InputError(f"There is no config file at {path}. Check the path.")
    with as_path(path).open("rb") as file:
        if len(data := file.read(_MOST_CONFIG_BYTES + 1)) > _MOST_CONFIG_BYTES:
            raise InputError(
                f"{path} is larger than 4 MB, the limit for a config. Put long lists in a table."
            )
    try:
        values = read_toml(decode_text(data, str(path), "utf-8"), str(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct it there.") from None
    keys = {key.replace("-", "_"): key for key in values}
    if repeated := set(values) - set(keys.values()):
        raise InputError(f"{path} sets {listing(repeated)} twice, with - and with _. Keep one.")
    return {name: values[key] for name, key in keys.items()}


def _fields(schema: type[Section]) -> dict[str, FieldInfo]:
    return {field.alias or name: field for name, field in schema.model_fields.items()}


def _is_positional(field: FieldInfo) -> bool:
    return POSITIONAL in field.metadata


def _flag(key: str, fields: dict[str, FieldInfo]) -> str:
    return key.upper() if _is_positional(fields[key]) else f"--{key.replace('_', '-')}"


def _add_flags(parser: _Parser, schema: type[Section]) -> None:
    """Add every field, under the heading of the shared group that declares it."""
    left = set(schema.model_fields)
    for owner in schema.__mro__:
        # A docstring that is a heading, with no full stop, makes a group.
        is_group = owner is not schema and owner.__doc__ and "." not in owner.__doc__
        group = parser.add_argument_group(owner.__doc__) if is_group else parser
        for name in inspect.get_annotations(owner):
            if name in left:
                left.remove(name)
                _add_flag(group, name, schema)
    parser.add_argument(
        "--config", action="append", metavar="FILE", help="A TOML file of these options. Flags override it."
    )


def _add_flag(group: Any, name: str, schema: type[Section]) -> None:
    field = schema.model_fields[name]
    key, shape = field.alias or name, shape_of(field.annotation)
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    shown = ",".join(map(str, default)) if isinstance(default, tuple | list) else default
    text = field.description or ""
    if shown not in (None, "", {}) and shown is not False:
        text += f" Default: {shown}."
    text = text.replace("%", "%%")
    flag = _flag(key, _fields(schema))
    if _is_positional(field):
        group.add_argument(key, metavar=flag, nargs="*" if shape == "list" else "?", default=None, help=text)
    elif shape == "switch":
        action = "store_true" if key == "json" else argparse.BooleanOptionalAction
        group.add_argument(flag, dest=key, action=action, help=text)
    else:
        group.add_argument(flag, dest=key, action="append", metavar=_placeholder(key, field), help=text)


def _placeholder(key: str, field: FieldInfo) -> str:
    kinds = alternatives(field.annotation)
    if all(typing.get_origin(kind) is Literal for kind in kinds):
        return "|".join(str(choice) for kind in kinds for choice in typing.get_args(kind))
    by_shape = {"list": "A,B", "mapping": "NAME=VALUE", "nested": "TOML"}
    return "PATH" if kinds == [Path] else by_shape.get(shape_of(field.annotation), key.upper())


def _flag_value(key: str, given: Any, field: FieldInfo, configured: Any) -> Any:
    shape, flag = shape_of(field.annotation), _flag(key, {key: field})
    if shape == "switch" or _is_positional(field):
        return given
    if shape == "list":
        return [item for text in given for item in split_list(text)]
    if shape == "mapping":
        pairs = dict(configured) if isinstance(configured, dict) else {}
        for text in given:
            name, equals, value = text.partition("=")
            if not equals:
                raise InputError(f"{flag} takes NAME=VALUE, not {text!r}. Repeat the flag for each pair.")
            pairs[name.strip()] = toml_value(value.strip())
        return pairs
    return _only(flag, given)


def _only(flag: str, given: list[str]) -> str:
    if len(set(given)) > 1:
        raise InputError(f"{flag} is given more than once: {listing(given)}. Keep one.")
    return given[0]


def explain(error: pydantic.ValidationError, schema: type[Section], config: object, flags: set[str]) -> str:
    """One message for the first problem. `flags` are the keys that did not come from the file `config`."""
    # A misspelt key also makes the right one missing, and is the more useful to hear of.
    problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    first, fields = problems[0], _fields(schema)
    sections = {section.__name__ for field in fields.values() for section in sections_in(field.annotation)}
    path = [str(step) for step in first["loc"] if step not in sections and "[" not in str(step)]
    if not path:
        return first["msg"].removeprefix("Value error, ")
    keys = _keys(schema)
    if first["type"] == "extra_forbidden":
        hint = schema.hint_for(path[0]) if len(path) == 1 else ""
        hint = hint or suggestion(path[-1], fields if len(path) == 1 else keys)
        source = _flag(path[0], fields) if path[0] in flags else config
        return f"{source}: unknown key {'.'.join(path)!r}.{hint or ' Remove it.'}"
    if first["type"] == "missing" and len(path) == 1:
        about = fields[path[0]].description or ""
        return f"Give {_flag(path[0], fields)}: {about[:1].lower()}{about[1:]}"
    inner = [step for step in path[1:] if step in keys or shape_of(fields[path[0]].annotation) == "mapping"]
    place = _flag(path[0], fields) if path[0] in flags else f"{config}: {path[0]}"
    place = ".".join([place, *inner])
    if first["type"] == "missing":
        return f"{place} is missing. Add it."
    if first["type"] == "value_error":
        return f"{place}: {first['msg'].removeprefix('Value error, ')}"
    wanted = [
        problem["msg"].removeprefix("Input should be ").partition(", unable")[0].partition(" or instance")[0]
        for problem in problems
        if problem["loc"][:1] == first["loc"][:1] and problem["input"] == first["input"]
    ]
    return f"{place} cannot be {first['input']!r}. Expected: {' or '.join(dict.fromkeys(wanted))}."


def _keys(schema: type[Section]) -> set[str]:
    """The keys of a schema and of every table inside it."""
    inner = {section for field in schema.model_fields.values() for section in sections_in(field.annotation)}
    return set(_fields(schema)).union(*(_keys(section) for section in inner - {schema}))
