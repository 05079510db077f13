"""The files of Stata and SAS, read through pandas."""

import io
import re
import struct
import warnings

import pandas as pd
import pyarrow as pa

from survflow._errors import InputError, option
from survflow.data import to_arrow

_SIGNATURES = {
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_XPORT_ZERO = 16.0**-65  # what pandas makes of a 0


def package_of(data: bytes) -> str | None:
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, data)), None)


def split_package(
    data: bytes, source: str, package: str, encoding: str | None
) -> tuple[list[str], list[pa.ChunkedArray]]:
    """The names and the columns. Stata's value labels take the place of their codes."""
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            if package == "Stata":
                frame = pd.read_stata(io.BytesIO(data))
            elif package == "SAS":
                frame = pd.read_sas(io.BytesIO(data), format="sas7bdat", encoding=encoding or "infer")
            else:
                frame = _read_transport(data, encoding or "utf-8")
    except UnicodeError:
        raise InputError(
            f"{source} holds text in another encoding. Give it, as in {option('encoding', 'cp1252')}."
        ) from None
    except (
        AssertionError,
        ArithmeticError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        OSError,
        StopIteration,
        struct.error,
    ) as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{source} cannot be read as a {package} file ({cause}). Export it again, or as CSV."
        ) from None
    return [str(name) for name in frame], [
        pa.chunked_array([to_arrow(_plain(values))]) for _, values in frame.items()
    ]


def _read_transport(data: bytes, encoding: str) -> pd.DataFrame:
    if not data.startswith(b"HEADER RECORD*******LIBRARY") or data.count(b"HEADER RECORD*******MEMBER") > 1:
        raise ValueError("only version 5 is read, with one table in a file")
    if len(data) % 80:
        raise ValueError("it is cut short")
    with pd.read_sas(io.BytesIO(data), format="xport", encoding=encoding, iterator=True) as reader:
        # pandas takes any blank text in the last 80 bytes for padding, and so loses the last rows.
        reader.nobs = -(-(len(data.rstrip(b" ")) - reader.record_start) // reader.record_length)
        return reader.read().replace(_XPORT_ZERO, 0.0)


def _plain(values: pd.Series) -> pd.Series:
    """As an export would have it: 5.9 in single precision is 5.9, and labels are text, to be checked."""
    if values.dtype == "float32":
        return pd.Series(values.to_numpy().astype(str).astype(float))
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    return values.astype(object).map(str, na_action="ignore")
