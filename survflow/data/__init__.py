"""Outcomes, covariates and simulators. Internal."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

if TYPE_CHECKING:
    from survflow.data._censoring_words import may_flag_censoring, may_mean_censored, means_censored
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
    from survflow.data._dates import (
        IS_DATE_NUMBER,
        LOOKS_LIKE_DATE,
        as_days,
        durations,
        is_open_end,
        months_of,
        parse_dates,
    )
    from survflow.data._design import are_whole, rows_depend, use_sandwich
    from survflow.data._encoder import Encoder
    from survflow.data._fingerprint import event_hashes, row_hashes
    from survflow.data._labels import as_labels, as_number, fold, name_key, tidy
    from survflow.data._numbers import AMBIGUOUS, MISSING, TRUTHS, Notation, distinct, is_text, parse_numbers
    from survflow.data._outcome import Outcome
    from survflow.data._outcome_array import checked_array, outcome
    from survflow.data._pairing import by_label, in_same_order, labels_of, remember_labels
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
        watching_ranges,
    )
    from survflow.data._screen import screen
    from survflow.data._simulate import Simulation, loan_book
    from survflow.data._subjects import check_subjects
    from survflow.data._tables import as_frame, has_names
    from survflow.data._ties import from_float32, just_before, round_off, snap_times
    from survflow.data._types import Cause, Covariates, Seed
else:
    __getattr__ = on_first_use(__name__)
