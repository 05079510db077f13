"""The schema of a command's settings, and the groups of them that commands share."""

from __future__ import annotations

import csv
import tomllib
import types
import typing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, TypeVar

import pydantic

from survflow._errors import InputError
from survflow.io import OutcomeFields, PanelFields
from survflow.runtime import check_writable

if TYPE_CHECKING:
    from survflow.io import OutcomeColumns, Table

T = TypeVar("T")
POSITIONAL = "positional"
Positional = Annotated[T, POSITIONAL]
_WRITTEN = (
    "out",
    "log",
    "report",
    "plot",
    "save",
    "checkpoint",
)  # the last word of a flag that names an output


def _writable_table(path: Path) -> Path:
    from survflow.io import table_format

    table_format(path)
    return path


TablePath = Annotated[Path, pydantic.AfterValidator(_writable_table)]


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


class BaseOptions(Section):
    """What every command takes."""

    as_json: bool = pydantic.Field(False, alias="json")
    """Print a machine-readable summary."""
    device: Literal["auto", "cpu", "gpu"] = "auto"
    """Where to compute: auto takes the GPUs if there are any."""
    deterministic: bool = False
    """On a GPU, give the same result on every run, at some cost in speed. A CPU always does."""

    def prepare(self) -> None:
        """Runs before the command."""
        self.check_out()

        from survflow.runtime import enable_compile_cache, make_deterministic, prefer_device

        enable_compile_cache()
        prefer_device(self.device)
        if self.deterministic:
            make_deterministic()
        self.start_devices()

    def start_devices(self) -> None:
        from survflow.runtime import require_device

        require_device(self.device)

    def check_out(self) -> None:
        for path in _outputs(self).values():
            check_writable(path)


class FileOptions(BaseOptions):
    """Reading files"""

    encoding: str | None = None
    """The text encoding, such as cp1250, where the file does not tell."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the file does not tell."""
    sheet: str | None = None
    """The sheet of a workbook that has several."""
    header_row: pydantic.PositiveInt | None = None
    """The row that holds the column names, counted from 1, where the file does not tell."""
    keep_case: bool = False
    """Keep labels apart that differ only in case, such as AA and Aa."""

    def read(self, path: Path) -> Table:
        from survflow.io import open_table

        settings = FileOptions.model_fields.keys() - BaseOptions.model_fields.keys()
        return open_table(path, **{name: getattr(self, name) for name in settings})


class OutcomeOptions(OutcomeFields, PanelFields, FileOptions):
    """What a command takes that reads an outcome from a file."""

    one_row_a_subject: ClassVar[bool] = (
        False  # whether a panel's rows are merged, under the first's covariates
    )

    def columns(self, model: Any = None, training: bool = False) -> OutcomeColumns:
        """The outcome's columns: those that `model` remembers, if any, changed by these options."""
        from survflow.io import columns_for

        flags = self.model_fields_set & {*OutcomeFields.model_fields, *PanelFields.model_fields}
        return columns_for(self.model_dump(include=flags), model, training)

    def read(self, path: Path, model: Any = None, training: bool = False) -> Table:
        """The table, or a panel's rows at risk. `training` takes the periods that `model` learnt from."""
        from survflow.io import Macro, PanelColumns, arrange_panel

        table, columns, macro = super().read(path), self.columns(model, training), None
        if not isinstance(columns, PanelColumns):
            return table
        if self.macro and self.model_fields_set & {"encoding", "decimal", "sheet", "header_row"}:
            try:  # Those flags describe the panel's file, and the macro table's only if it needs them too.
                Macro.read(self.macro, columns.macro_date, columns.date_format).columns(())
            except InputError:
                macro = super().read(self.macro)
        return arrange_panel(columns, table, model, macro, self.one_row_a_subject)


class FeatureOptions(FileOptions):
    """Covariates"""

    features: tuple[str, ...] = ()
    """The covariates. By default, every column that is not part of the outcome."""
    drop: tuple[str, ...] = ()
    """Columns to leave out."""
    categorical: tuple[str, ...] = ()
    """Columns to read as labels, even if they look like numbers."""


def refuse_overwrites(options: Section, config: str | None) -> None:
    """Refuse to write a file that the command also reads, or writes for another flag."""
    used = [path.resolve() for _, path in options if isinstance(path, Path)]
    used += [Path(config).resolve()] if config else []
    for name, path in _outputs(options).items():
        if used.count(path.resolve()) > 1:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} would overwrite {path}, which is also in use. Name another file.")


def check_folder(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, but this command writes a folder. Give another --out.")


def _outputs(options: Section) -> dict[str, Path]:
    return {
        name: path for name, path in options if isinstance(path, Path) and name.rpartition("_")[2] in _WRITTEN
    }


def alternatives(annotation: Any) -> list[Any]:
    """The types that a field may have, other than None."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        return alternatives(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return [kind for argument in arguments for kind in alternatives(argument)]
    return [] if annotation is type(None) else [annotation]


def sections_in(annotation: Any) -> list[type[Section]]:
    if typing.get_origin(annotation) is None and isinstance(annotation, type):
        return [annotation] if issubclass(annotation, Section) else []
    return [section for argument in typing.get_args(annotation) for section in sections_in(argument)]


def shape_of(annotation: Any) -> Literal["switch", "list", "mapping", "nested", "value"]:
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


def toml_value(text: str) -> Any:
    """A number, list or table as TOML writes it, true, false or none. Anything else is plain text."""
    words = {"true": True, "false": False, "none": None}
    try:
        return words[text.lower()] if text.lower() in words else tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
