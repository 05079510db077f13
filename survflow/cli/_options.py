"""The groups of options that commands share, and the checks of the files that they name."""

from __future__ import annotations

import contextlib
import glob
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import pydantic

from survflow._errors import InputError
from survflow.cli._section import Section
from survflow.data import OutcomeFields, PanelFields
from survflow.storage import Address, as_path, check_writable

if TYPE_CHECKING:
    from survflow.data import OutcomeColumns, Table

Probability = Annotated[float, pydantic.Field(gt=0, lt=1)]

# The last word of a flag that names an output.
_WRITTEN = ("out", "log", "report", "plot", "save", "checkpoint")


def _writable_table(path: Path) -> Path:
    from survflow.io import table_format

    table_format(path)
    return path


TablePath = Annotated[Path, pydantic.AfterValidator(_writable_table)]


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
        _spare_macro_file(self)

    def start_devices(self) -> None:
        from survflow.runtime import require_device

        require_device(self.device)

    def check_out(self) -> None:
        for path in outputs_of(self).values():
            check_writable(path)

    def refuse_unused(self, keys: Iterable[str], reason: str, remedy: str = "Leave it out.") -> None:
        """Raise if any of these options was given, since it would be ignored."""
        if given := sorted(self.model_fields_set.intersection(keys)):
            raise InputError(f"--{given[0].replace('_', '-')} has no use {reason}. {remedy}")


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

    def describes_file(self) -> bool:
        """Whether any flag says how a file is written. It need not hold for a second file."""
        return bool(self.model_fields_set & {"encoding", "decimal", "sheet", "header_row"})

    def reading(self) -> dict[str, Any]:
        """The settings of `open_table` that were given."""
        names = FileOptions.model_fields.keys() - BaseOptions.model_fields.keys()
        return {name: value for name in names if (value := getattr(self, name))}

    def read(self, path: Path) -> Table:
        from survflow.io import open_table

        return open_table(path, **self.reading())


class OutcomeOptions(OutcomeFields, PanelFields, FileOptions):
    """What a command takes that reads an outcome from a file."""

    # Whether a panel's rows of one subject are merged into one, with the covariates of the first.
    one_row_a_subject: ClassVar[bool] = False

    def columns(self, model: Any = None, training: bool = False) -> OutcomeColumns:
        """The outcome's columns: those that `model` remembers, if any, changed by these options."""
        from survflow.data import columns_for

        flags = self.model_fields_set & {*OutcomeFields.model_fields, *PanelFields.model_fields}
        return columns_for(self.model_dump(include=flags), model, training)

    def read(self, path: Path, model: Any = None, training: bool = False) -> Table:
        """The table, or a panel's rows at risk. `training` takes the periods that `model` learnt from."""
        from survflow.data import Macro, PanelColumns, arrange_panel
        from survflow.io import open_table

        table, columns, macro = super().read(path), self.columns(model, training), None
        if not isinstance(columns, PanelColumns):
            return table
        if self.macro and self.describes_file():
            try:  # Those flags describe the panel's file, and the macro table's only if it needs them too.
                Macro.read(open_table(self.macro), columns.macro_date, columns.date_format).columns(())
            except InputError:
                macro = super().read(self.macro)
        return arrange_panel(columns, table, open_table, model, macro, self.one_row_a_subject)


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
    outputs = outputs_of(options)
    for name, path in outputs.items():
        others = [other for key, other in outputs.items() if key != name]
        read = inputs_of(options) + ([as_path(config)] if config else [])
        if path.is_file():  # only then can it be a part of a folder or a pattern
            read += [part for each in read for part in _parts(each)]
        if any(_is_same(path, other) for other in (*others, *read)):
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} would overwrite {path}, which is also in use. Name another file.")


def _spare_macro_file(options: Section) -> None:
    """Refuse to replace the macro table that the command's model was fitted with."""
    existing = {name: path for name, path in outputs_of(options).items() if path.is_file()}
    macro = macro_file_of(options) if existing else None
    for name, path in existing.items():
        if macro and _is_same(path, macro):
            raise InputError(
                f"--{name.replace('_', '-')} would overwrite {path}, the model's macro table. Name another "
                "file."
            )


def macro_file_of(options: Section) -> Path | None:
    from survflow.storage import load

    model = getattr(options, "model", None)
    try:
        fitted: Any = load(model) if isinstance(model, Path) else None
    except InputError:  # the command says what is wrong with it
        return None
    macro = (
        fitted.panel_.macro_file
        if hasattr(fitted, "panel_")
        else getattr(fitted, "outcome_columns_", {}).get("macro")
    )
    return as_path(macro) if macro else None


def _parts(source: Path) -> Iterator[Path]:
    """The files of a folder, or of a pattern."""
    if isinstance(source, Address):
        from survflow.io import find_files, is_dataset

        prefix, keys = find_files(str(source)) if is_dataset(source) else (source, [])
        yield from (prefix / key for key in keys)
        return
    for match in [str(source)] if source.exists() else glob.glob(str(source), recursive=True):
        yield Path(match)
        for folder, _, names in os.walk(match, followlinks=True):
            yield from (Path(folder, name) for name in names)


def _is_same(path: Path, other: Path) -> bool:
    with contextlib.suppress(OSError):  # the only sure test where a disk ignores case
        return path.samefile(other)
    return path.resolve() == other.resolve()


def check_folder(out: Path) -> None:
    if isinstance(out, Address):
        out.mkdir()  # which refuses
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, but this command writes a folder. Give another --out.")


def outputs_of(options: Section) -> dict[str, Path]:
    return {
        name: path for name, path in options if isinstance(path, Path) and name.rpartition("_")[2] in _WRITTEN
    }


def inputs_of(options: Section) -> list[Path]:
    """Every file, folder or pattern that the options name for reading."""

    def paths(value: object) -> list[Path]:
        if isinstance(value, pydantic.BaseModel | dict):
            value = list(dict(value).values())
        if isinstance(value, tuple | list):
            return [path for part in value for path in paths(part)]
        return [value] if isinstance(value, Path) else []

    outputs = outputs_of(options)
    return paths([value for name, value in options if name not in outputs])


def _drawable(path: Path) -> Path:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path} is not a kind of figure that can be written. End it in .png, .svg or .pdf.")
    return path


FigurePath = Annotated[Path, pydantic.AfterValidator(_drawable)]
