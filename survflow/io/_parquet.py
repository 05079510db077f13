"""Parquet too large to hold: it is unpacked a few rows at a time into a scratch file, which is mapped."""

import os
from typing import Any

import pyarrow as pa

from survflow.runtime import is_large, map_file, scratch_file

_BATCH_CELLS = 1 << 21
_BUFFER_BYTES = 1 << 20


def open_large(path: str | os.PathLike[str]) -> Any:
    """The `ParquetFile` at `path` if it is a large one. Anything else is None, to be read whole."""
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        if file.read(4) != b"PAR1":
            return None

    import pyarrow.parquet as pq

    try:
        parquet = pq.ParquetFile(pa.OSFile(os.fspath(path)), buffer_size=_BUFFER_BYTES, pre_buffer=False)
    except (pa.ArrowException, OSError, UnicodeError):
        return None
    cells = parquet.metadata.num_rows * parquet.metadata.num_columns
    return parquet if is_large(cells) else None


def unpack(parquet: Any) -> pa.Table:
    rows = max(_BATCH_CELLS // parquet.metadata.num_columns, 1024)
    with scratch_file() as file:
        with pa.ipc.new_stream(file, parquet.schema_arrow) as writer:
            for batch in parquet.iter_batches(rows):
                batch.validate(full=True)
                writer.write_batch(batch)
        file.flush()
        pa.default_memory_pool().release_unused()
        return pa.ipc.open_stream(pa.py_buffer(map_file(file))).read_all()
