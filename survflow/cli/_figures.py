"""The option that names a figure's file."""

from pathlib import Path
from typing import Annotated

import pydantic

from survflow._errors import InputError


def _drawable(path: Path) -> Path:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path} is not a kind of figure that can be written. End it in .png, .svg or .pdf.")
    return path


FigurePath = Annotated[Path, pydantic.AfterValidator(_drawable)]
