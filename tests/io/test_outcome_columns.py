import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.data import OutcomeColumns, screen
from survflow.io import open_table


@pytest.fixture
def read(tmp_path):
    def read(rows, known=(), **columns):
        (tmp_path / "book.csv").write_text(rows.replace("|", "\n"))
        return OutcomeColumns(**columns).read(open_table(tmp_path / "book.csv"), known)[0]

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("yes", "no", "values"),
    [
        ("1", "0", ()),
        ("1.0", "0.0", ()),
        ("TRUE", "False", ()),
        ("Yes", " no", ()),
        ("2.0", "1", ("2",)),
        ("D", "A", ("d",)),
    ],
)
def test_event_codes(read, yes, no, values):
    assert list(read(f"t,e|1,{yes}|2,{no}", time="t", event="e", event_value=values)["event"]) == [
        True,
        False,
    ]


def test_causes_from_one_column_or_from_indicators(read):
    rows = "t,why,code,D,R|1,default,1,1,0|2,open,0,0,0|3,prepaid,2,0,1"
    labels = ["default", "", "prepaid"]
    assert list(read(rows, time="t", cause=("why",), censored_value=("Open",))["cause"]) == labels
    assert list(read(rows, time="t", cause=("default=D", "prepaid=R"))["cause"]) == labels
    assert list(read(rows, time="t", cause=("code",))["cause"]) == [1, 0, 2]
    assert (
        list(read("t,why|1,DEFAULT|2,", ("default", "prepaid"), time="t", cause=("why",))["cause"])
        == labels[:2]
    )
    with pytest.warns(sf.SurvflowWarning, match="No row is censored"):
        read("t,why|1,default|2,offen", time="t", cause=("why",))


@pytest.mark.parametrize(
    ("start", "end", "settings", "expected"),
    [
        ("2020-02-01", "2020-03-13", {}, 41),
        ("01/02/2020", "13/03/2020", {}, 41),
        ("2/1/2020", "3/13/2020", {}, 41),
        ("01.02.2020", "02.03.2020", {}, 30),
        ("1 Feb 2020", '"March 13, 2020"', {}, 41),
        ("20200201", "20200313", {}, 41),
        ("01/02/20", "02/03/20", {"date_format": "%d/%m/%y"}, 30),
        ("2020-02-01T00:00+01:00", "2020-02-01 12:00Z", {}, 0.5),
        ("2020-02-01", "", {"as_of": "2020-02-15", "unit": "weeks"}, 2),
        ("2020-01-15", "2021-03-15", {"unit": "months"}, 14),
        ("2020-01-31", "2020-02-29", {"unit": "months"}, 1),
        ("202001", "202107", {"unit": "years"}, 1.5),
        ("10905", "11081", {}, 176),
    ],
)
def test_durations_from_dates(read, start, end, settings, expected):
    y = read(f"a,b,e|{start},{end},0", start="a", end="b", event="e", **settings)
    assert y["time"][0] == pytest.approx(expected, abs=1e-9)


def test_entry_is_a_date_too(read):
    rows = "a,in,b,e|2020-01-01,2020-01-11,2020-01-31,1|2020-01-21,2020-01-11,2020-01-31,1"
    assert list(read(rows, start="a", entry="in", end="b", event="e")["entry"]) == [10, 0]


TIMED, DATED = {"time": "t", "event": "e"}, {"start": "a", "end": "b", "event": "e"}


@pytest.mark.parametrize(
    ("rows", "columns", "message"),
    [
        ("t,e|1,1|2,2", TIMED, r"row 3 \('2'\). It holds '1', '2'.* event_value="),
        ("t,e|1,1|2,NA", TIMED, "Column 'e' is missing in row 3"),
        ("t,e|1,1||-2,0", TIMED, r"book.csv: time is negative in column 't', row 4 \(-2.0\)"),
        ("t,e,w|1,1,-1", TIMED | {"weight": "w"}, "negative or infinite in column 'w', row 2"),
        ("t,e,s|1,1,a|1,1, ", TIMED | {"subject": "s"}, "Column 's' is missing in row 3"),
        ("tme,e|1,1", {"time": "time", "event": "e"}, "no column 'time'. Did you mean 'tme'"),
        ("t,e|1,1", {"time": "t"}, "with event=, cause= or upper="),
        ("t,e|1,1", TIMED | {"unit": "months"}, "unit= needs start="),
        ("t,D,R|1,1,1", {"time": "t", "cause": ("D", "R")}, "Column 'R' gives a second cause in row 2"),
        ("a,b,e|01/02/2020,03/04/2020,1", DATED, "either way round.* date_format='%d/%m/%Y' or"),
        ("a,b,e|2020-01-02,2020-02-30,1", DATED, "Column 'b' is not a date in row 2"),
        ("a,b,e|2020-01-02,2020-01-01,1", DATED, "Column 'b' is before 'a' in row 2"),
        ("a,b,e|2020-01-02,,1", DATED | {"as_of": "2021-01-01"}, "Column 'b' is missing in row 2"),
        ("a,b,e|2020-01-02,2020-01-03,1", DATED | {"date_format": "DD/MM"}, "Cannot use the date format"),
    ],
)
def test_bad_outcomes_are_explained(read, rows, columns, message):
    with pytest.raises(sf.InputError, match=message):
        read(rows, **columns)


def test_a_new_column_replaces_its_remembered_alternative():
    dated = OutcomeColumns(start="a", end="b", unit="months", event="e", event_value=("2",), entry="in")
    assert dated.changed({"time": "t", "cause": ("c",), "entry": ""}).given() == {
        "time": "t",
        "cause": ("c",),
    }


def test_identifiers_and_giveaways_get_a_warning(recwarn):
    generator = np.random.default_rng(0)
    risk = generator.normal(size=500)
    time, event = generator.exponential(np.exp(-risk)), generator.random(500) < 0.6
    honest = {"risk": risk, "amount": generator.integers(1000, 9e6, 500), "grade": pd.Categorical(risk > 1)}
    suspect = {
        "serial": generator.permutation(500),
        "loan_id": generator.integers(0, 1e9, 500),
        "closed": ~event & (risk > 0),
        "loss": event * generator.exponential(size=500),
        "reason": pd.Categorical(np.where(event, "x", None)),
        "years": time / 12,
    }
    screen(pd.DataFrame(honest | suspect), sf.outcome(time, event))
    assert [str(warning.message).split("'")[1] for warning in recwarn] == list(suspect)
