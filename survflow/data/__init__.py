"""Outcomes, covariates and simulators. Internal."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

if TYPE_CHECKING:
    from survflow.data._checks import (
        RowError,
        as_floats,
        as_seed,
        as_vector,
        check_choice,
        check_integer,
        check_number,
        check_weights,
        refuse_rows,
    )
    from survflow.data._dates import LOOKS_LIKE_DATE, as_days, durations, months_of, parse_dates
    from survflow.data._encoder import Encoder, points_of
    from survflow.data._fields import OutcomeFields, PanelFields
    from survflow.data._fingerprint import event_hashes, row_hashes
    from survflow.data._frames import as_frame, has_names, take_rows
    from survflow.data._labels import as_labels, as_number, fold, name_key, tidy
    from survflow.data._lazy_columns import LazyColumns
    from survflow.data._numbers import AMBIGUOUS, MISSING, TRUTHS, Notation, distinct, is_text
    from survflow.data._outcome import Outcome, is_outcome, require_every_cause
    from survflow.data._outcome_array import checked_array, outcome
    from survflow.data._outcome_columns import (
        OutcomeColumns,
        choose_covariates,
        event_flags,
        outcome_labels,
        read_as_of,
        read_states,
        read_subjects,
        subject_ids,
    )
    from survflow.data._pairing import Labelled, by_label, in_same_order, labels_of, with_labels
    from survflow.data._schema import (
        MAX_COLUMNS,
        MAX_LEVELS,
        Column,
        Schema,
        far_counts,
        level_text,
        warn_of_far_counts,
        warn_of_new_levels,
        warn_of_new_ranges,
    )
    from survflow.data._screen import screen
    from survflow.data._shares import read_alike, subject_hashes
    from survflow.data._simulate import Simulation, loan_book
    from survflow.data._subjects import are_whole, check_subjects, rows_depend, use_sandwich
    from survflow.data._table import (
        CALCULATE,
        NO_VALUE,
        UNCALCULATED,
        Table,
        as_arrow_text,
        table_of,
        to_arrow,
    )
    from survflow.data._ties import from_float32, just_before, round_off, snap_times
    from survflow.data._types import Cause, Covariates, Seed
    from survflow.data.panels._columns import PanelColumns, columns_for, remembered_panel
    from survflow.data.panels._frozen import PanelPaths
    from survflow.data.panels._macro import Macro, as_dated_table, dated_column, dated_table
    from survflow.data.panels._panel import Panel
    from survflow.data.panels._periods import Dates, in_time_order, period_label, read_date
    from survflow.data.panels._record import (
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
    from survflow.data.panels._rows import PanelRows, rows_at_risk
    from survflow.data.panels._table import PanelTable, arrange_panel
else:
    __getattr__ = on_first_use(__name__)
