"""Reading and writing tables."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

__all__ = ["read_panel", "read_table", "write_table"]

if TYPE_CHECKING:  # Loaded on first use. Only `__all__` is public; the rest is for the other packages.
    from survflow.io._columns import (
        OutcomeColumns,
        event_flags,
        outcome_labels,
        read_states,
        read_subjects,
        subject_ids,
    )
    from survflow.io._dataset import Dataset, open_dataset
    from survflow.io._dated_table import as_dated_table, dated_column, dated_table
    from survflow.io._frames import read_table, table_of
    from survflow.io._frozen import PanelPaths
    from survflow.io._listing import content_digest, find_files, is_dataset
    from survflow.io._macro import Macro
    from survflow.io._outcome_fields import OutcomeFields
    from survflow.io._panel import FILE_SETTINGS, open_source, read_panel
    from survflow.io._panel_columns import PanelColumns, columns_for, remembered_panel
    from survflow.io._panel_fields import PanelFields
    from survflow.io._panel_record import (
        PanelRecord,
        as_of_rows,
        macro_covariates,
        macro_of,
        model_facts,
        model_year,
        panel_record,
        read_times,
        row_ages,
        row_dates,
        with_macro,
    )
    from survflow.io._panel_rows import PanelRows, rows_at_risk
    from survflow.io._panel_table import PanelTable, arrange_panel
    from survflow.io._periods import Dates, in_time_order, period_label, read_date, read_dates
    from survflow.io._read import dataset_table, open_table
    from survflow.io._table import Table
    from survflow.io._text import decode_text
    from survflow.io._wording import FlagsAsArguments
    from survflow.io._write import as_blocks, table_format, within_room, write_blocks, write_csv, write_table
else:
    __getattr__ = on_first_use(__name__)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
