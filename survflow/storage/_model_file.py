"""The model file: a zip of one JSON manifest and NumPy arrays."""

from __future__ import annotations

import io
import json
import math
import tokenize
import zipfile
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

import survflow
from survflow._errors import InputError
from survflow.storage._codec import FORMAT_VERSION, decode, encode, refuse_newer
from survflow.storage._files import FilePath, atomic_write
from survflow.storage._stores import Address, as_path

if TYPE_CHECKING:
    import equinox as eqx

_MANIFEST = "survflow.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    ImportError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
    tokenize.TokenError,
)


def save_model(model: Any, path: FilePath) -> None:
    """Write `model` atomically. The same model always gives the same bytes."""
    arrays: list[np.ndarray] = []
    manifest = {
        "format": FORMAT_VERSION,
        "written_by": survflow.__version__,
        "model": encode(model, arrays),
        "shapes": [array.shape for array in arrays],
    }
    with atomic_write(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(_entry(_MANIFEST), json.dumps(manifest))
        for index, array in enumerate(arrays):
            with archive.open(_entry(f"{index}.npy"), "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def load(path: FilePath, *, network: eqx.Module | None = None) -> Any:
    """Open a model written by `save`. No code in the file is run.

    Args:
        path: The model file, from this release or any earlier one.
        network: For a flow that was fitted with your own covariate network, a module of the same structure.
            The saved weights replace its own.

    Returns:
        The fitted model, of the class that was saved.

    Example:
        >>> model.save("model.sf")
        >>> sf.load("model.sf").predict(X)
    """
    if not (path := as_path(path)).is_file():
        raise InputError(f"There is no model file at {path}. Check the path.")
    try:
        with zipfile.ZipFile(io.BytesIO(path.read_bytes()) if isinstance(path, Address) else path) as archive:
            text = archive.read(_MANIFEST)
            manifest = json.loads(text)
            refuse_newer(manifest["format"], str(path))
            if network is not None and b'{"module": ' not in text:
                raise InputError(f"{path} holds no network of your own. Leave network out.")
            return decode(
                manifest["model"],
                lambda index: _read_array(archive, index, manifest.get("shapes")),
                network,
                manifest["format"],
            )
    except (InputError, PermissionError):
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a survflow model ({type(error).__name__}: {error}). "
            "Restore it from a copy, or fit the model again."
        ) from error


def _entry(name: str) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)  # dated 1980, so the bytes do not depend on the clock
    entry.compress_type = zipfile.ZIP_DEFLATED
    return entry


def _read_array(archive: zipfile.ZipFile, index: int, shapes: list[list[int]] | None) -> np.ndarray:
    """`shapes` are those that the manifest lists, from format 3 on."""
    entry, npy = archive.getinfo(f"{index}.npy"), np.lib.format
    with archive.open(entry) as stream:  # the header alone, before any memory is spent on its word
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        )
        shape, _, dtype = read_header(stream)
        fills_entry = stream.tell() + math.prod(shape) * dtype.itemsize == entry.file_size
    if not fills_entry or (shapes is not None and list(shape) != shapes[index]):
        raise ValueError(f"array {index} has the wrong shape, {shape}")
    # Read whole, so that the checksum is verified.
    return npy.read_array(io.BytesIO(archive.read(entry)), allow_pickle=False)
