"""Values as bytes, and the collective that gives every process the bytes of all."""

import io
import json
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from survflow.runtime._blocks import fine_bucket
from survflow.storage import decode, encode


def pack(value: Any) -> bytes:
    """Numbers, text, arrays, and lists and dicts of them. Never a pickle, which could run code."""
    arrays: list[np.ndarray] = []
    outline = json.dumps(encode(value, arrays, "a message")).encode()
    packed = io.BytesIO()
    for array in (np.frombuffer(outline, np.uint8), *arrays):
        np.save(packed, array, allow_pickle=False)
    return packed.getvalue()


def unpack(message: bytes) -> Any:
    packed, arrays = io.BytesIO(message), []
    while packed.tell() < len(message):
        arrays.append(np.load(packed, allow_pickle=False))
    return decode(json.loads(arrays[0].tobytes()), arrays[1:].__getitem__)


def gather(message: bytes) -> list[bytes]:
    sizes = _all_gather(np.array([len(message)], np.uint64).view(np.uint8)).view(np.uint64)[:, 0]
    padded = message.ljust(fine_bucket(int(sizes.max()), 4096, 4))
    rows = _all_gather(np.frombuffer(padded, np.uint8))
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def _all_gather(row: np.ndarray) -> np.ndarray:
    """Through one device of each process. JAX's `process_allgather` needs equally many in all."""
    firsts = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([firsts[number] for number in sorted(firsts)]), "processes")
    apart, together = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["processes"], []))
    rows = jax.make_array_from_callback((len(firsts), len(row)), apart, lambda _: row[None])
    return np.array(jax.device_get(jax.jit(_same, out_shardings=together)(rows).addressable_data(0)))


def _same(rows: jax.Array) -> jax.Array:
    return rows
