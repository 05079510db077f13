"""From a distribution for each row of a path to one for each subject."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import warn
from survflow.core._arguments import time_of_each_row
from survflow.core._derived import along_path
from survflow.core._distribution import Distribution
from survflow.data import RowError, as_vector, refuse_rows, round_off


def follow_paths(
    rows: Distribution, start: ArrayLike, subject: ArrayLike | None, age: ArrayLike | None
) -> Distribution:
    """See `SurvivalModel.predict_path`."""
    starts = time_of_each_row(rows, start, "start")
    subjects = pd.factorize(as_vector(0 if subject is None else subject, "subject", len(rows)))[0]
    refuse_rows(subjects < 0, "subject is missing", "Give every row its subject's id.")
    refuse_rows(np.isinf(starts), "start is infinite", "Give the time from which the row holds.")
    repeated = pd.MultiIndex.from_arrays([subjects, starts]).duplicated()
    refuse_rows(repeated, "A subject has the same start twice", "Keep one row for each start.", starts)
    order, counts = np.lexsort((starts, subjects)), np.bincount(subjects)
    # A shorter path repeats its last row.
    steps = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    table = order[(np.cumsum(counts) - counts)[:, None] + steps]
    ages, firsts = time_of_each_row(rows, 0.0 if age is None else age, "age"), table[:, 0]
    refuse_rows(np.isinf(ages), "age is infinite", "Give the time already survived.")
    refuse_rows(
        ages != ages[firsts][subjects], "age changes along a path", "Give each row today's age.", ages
    )
    if np.any(ages > 0) and np.all(starts[firsts] >= ages[firsts]):
        warn(
            "Every path starts at its age or later, as if its times were ages, but they are read as times "
            "from today. If they are ages, subtract today's age from them."
        )
    changes = np.where(steps > 0, (ages + starts)[table], 0.0)
    changes = rows[firsts]._on_jumps(changes, round_off(ages)[table] + round_off(starts)[table])
    paths = along_path([rows[column] for column in table.T], changes)
    if age is None:
        return paths
    try:
        return paths.given_survival(ages[firsts])
    except RowError as error:  # it counts subjects, and the caller rows
        problem, row = "The model gives no chance of surviving to age", int(firsts[error.row])
        raise RowError(problem, row, error.value, error.count, error.remedy) from None
