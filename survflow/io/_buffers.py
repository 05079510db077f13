"""Handing bytes to Arrow's readers."""

import pyarrow as pa


def arrow_reader(data: bytes, start: int = 0) -> pa.BufferReader:
    """A reader of a copy of `data[start:]` that Arrow owns.

    Arrow's threads may still hold their input after a read has ended. To free memory that Python owns they
    need the interpreter's lock, and asking for it while Python exits aborts the process.
    """
    buffer = pa.allocate_buffer(len(data) - start)
    pa.FixedSizeBufferWriter(buffer).write(memoryview(data)[start:])
    return pa.BufferReader(buffer)
