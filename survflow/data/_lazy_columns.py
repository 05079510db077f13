"""A table's columns, each read when it is first asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa


class LazyColumns(Mapping[str, pa.ChunkedArray]):
    def __init__(self, names: Iterable[str], read: Callable[[list[str]], Iterable[pa.ChunkedArray]]) -> None:
        self._names, self._read = dict.fromkeys(names), read
        self._held: dict[str, pa.ChunkedArray] = {}

    @classmethod
    def of(cls, columns: Mapping[str, pa.ChunkedArray]) -> LazyColumns:
        return (
            columns
            if isinstance(columns, cls)
            else cls(columns, lambda names: [columns[name] for name in names])
        )

    def fetch(self, names: Iterable[str]) -> list[pa.ChunkedArray]:
        """Several columns in one pass over the files."""
        names = list(names)
        if absent := [name for name in dict.fromkeys(names) if name not in self._held]:
            self._held.update(zip(absent, self._read(absent), strict=True))
        return [self._held[name] for name in names]

    def take(self, positions: np.ndarray) -> LazyColumns:
        return LazyColumns(self, lambda names: [column.take(positions) for column in self.fetch(names)])

    def __or__(self, more: Mapping[str, pa.ChunkedArray]) -> LazyColumns:
        def read(names: list[str]) -> list[pa.ChunkedArray]:
            self.fetch(name for name in names if name not in more)
            return [more[name] if name in more else self[name] for name in names]

        return LazyColumns([*self, *more], read)

    def __getitem__(self, name: str) -> pa.ChunkedArray:
        return self.fetch([name])[0]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
