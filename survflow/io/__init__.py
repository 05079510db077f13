"""Reading and writing tables."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

if TYPE_CHECKING:
    from survflow.io._columns import OutcomeColumns, read_subjects
    from survflow.io._outcome_fields import OutcomeFields
    from survflow.io._read import open_table
    from survflow.io._table import Table
    from survflow.io._text import decode_text
    from survflow.io._write import as_blocks, table_format, write_csv, write_table
else:
    __getattr__ = on_first_use(__name__)
