"""Reading and writing tables."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

__all__ = ["read_panel", "read_table", "write_table"]

if TYPE_CHECKING:  # Loaded on first use. Only `__all__` is public; the rest is for the other packages.
    from survflow.io._dataset import Dataset, open_dataset
    from survflow.io._frames import read_table
    from survflow.io._listing import content_digest, find_files, is_dataset
    from survflow.io._read import dataset_table, decode_text, open_table
    from survflow.io._read_panel import FILE_SETTINGS, open_source, read_panel
    from survflow.io._write import as_blocks, table_format, within_room, write_blocks, write_csv, write_table
else:
    __getattr__ = on_first_use(__name__)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
