"""How much of the row-wise work each device has done."""

import collections
import threading
from typing import Any

_rows: collections.Counter[Any] = collections.Counter()
_counting = threading.Lock()


def count_rows(device: Any, rows: int) -> None:
    with _counting:
        _rows[device] += rows


def take_tally() -> dict[Any, int]:
    """The rows that each device has been given, over all kernels, since the last call."""
    with _counting:
        tally = dict(_rows)
        _rows.clear()
    return tally
