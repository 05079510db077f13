import contextlib
import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import survflow as sf
from survflow.data import Outcome

ODD = [
    None,
    pd.NA,
    pd.NaT,
    "",
    "1",
    "a",
    b"1",
    1j,
    10**400,
    decimal.Decimal(1),
    datetime.date(2020, 1, 1),
    [1],
    {},
]
CELLS = st.sampled_from([0, 1, 2, -1, 0.5, True, np.nan, np.inf, *ODD])
PAIRS = st.lists(CELLS, min_size=2, max_size=2)
TYPED = [
    np.array([1, 2], "m8[D]"),
    np.array([1, 2], "M8[D]"),
    np.zeros(2, "i4,i4"),
    np.array([1j, 0]),
    np.array([b"\xff", b"a"]),
    pd.array([True, None]),
    pd.Series([1, None], dtype="Int64"),
    pd.Categorical(["a", None]),
    np.ma.array([1, 0], mask=[True, False]),
]
ANYTHING = st.one_of(
    CELLS,
    st.lists(CELLS, max_size=3),
    PAIRS,
    PAIRS.map(lambda cells: pd.Series(cells, dtype=object)),
    st.sampled_from(TYPED),
)
NUMBERS = st.lists(st.sampled_from([0, 1, 1, 2, np.inf]), min_size=2, max_size=2)
FIELDS = ("time", "event", "entry", "cutoff", "upper", "cause", "subject")


def check(**arguments):
    with contextlib.suppress(sf.InputError):
        y = sf.outcome(**arguments)
        try:
            seen = Outcome.parse(y)
        except sf.InputError as error:
            raise AssertionError("outcome built a y that models refuse") from error
        assert np.all((seen.entry >= 0) & (seen.entry <= seen.time) & (seen.time <= seen.upper))
        assert np.all(np.isfinite(seen.time) & (seen.time <= seen.cutoff))
        assert np.array_equal(seen.event, np.isfinite(seen.upper))
        assert np.array_equal(seen.event, seen.cause >= 0)


@settings(max_examples=600)
@given(st.sampled_from(FIELDS), ANYTHING)
@pytest.mark.filterwarnings("ignore:No row is censored")
def test_any_value_gives_an_outcome_or_an_error(field, value):
    verdict = {} if field in ("upper", "cause") else {"event": [1, 0]}
    check(**({"time": [1, 2]} | verdict | {field: value}))


@settings(max_examples=200)
@given(NUMBERS, st.dictionaries(st.sampled_from(FIELDS[1:]), NUMBERS, max_size=3))
def test_any_mix_of_fields_gives_an_outcome_or_an_error(time, fields):
    check(time=time, **fields)


def test_missing_values_stay_missing():
    assert list(sf.outcome([1, 2], cause=["default", np.nan])["event"]) == [True, False]
    with pytest.raises(sf.InputError, match="time is missing in row 1"):
        sf.outcome(np.ma.array([1, 2], mask=[False, True]), True)
