import datetime

import numpy as np
import pandas as pd
import pytest

from survflow import InputError
from survflow.data import OutcomeColumns, as_days, durations, parse_dates
from survflow.io import open_table

JULY = (datetime.date(2024, 7, 1) - datetime.date(1970, 1, 1)).days


@pytest.mark.parametrize(
    ("text", "date_format"),
    [
        ("2024-07-01 00:00:00+02:00", None),
        ("2024-07-01T00:00:00.000-0700", None),
        ("2024-07-01T00:00Z", None),
        ("2024-07-01 00:00:00+02", None),
        ("2024-07-01T000000+0200", None),
        ("2024-07-01+02:00", None),
        ("2024-07-01 00:00:00 CEST", None),
        ("2024-07-01 00:00:00 +0200 CEST", None),
        ("2024-07-01T00:00+02:00[Europe/Paris]", None),
        ("2024-07-01 00:00:00 America/New_York", None),
        ("1 Jul 2024 00:00 GMT+2", None),
        ("Jul 1, 2024 12:00 AM EDT", None),
        ("01.07.2024 00:00 +02:00", None),
        ("01/07/24 00:00 +0200", "%d/%m/%y %H:%M %z"),
        ("01/07/24 -0700", "%d/%m/%y %z"),
        ("01/07/24 00:00Z", "%d/%m/%y %H:%MZ"),
        ("Mon Jul 01 00:00:00 +0200 2024", "%a %b %d %H:%M:%S %z %Y"),
    ],
)
def test_a_zoned_date_keeps_its_day(text, date_format):
    assert parse_dates([text], date_format, "date") == JULY


@pytest.mark.parametrize("zone", ["Europe/Paris", "America/New_York", "Australia/Sydney"])
@pytest.mark.parametrize("writer", ["to_csv", "to_parquet"])
def test_summer_time_changes_no_count(tmp_path, zone, writer):
    dates = {"start": ["2024-01-01", "2024-07-01"], "end": ["2024-07-01", "2044-07-01"]}
    frame = pd.DataFrame({name: pd.to_datetime(days).tz_localize(zone) for name, days in dates.items()})
    getattr(frame.assign(event=1), writer)(tmp_path / "t", index=False)
    for unit, expected in (("days", [182, 7305]), ("months", [6, 240])):
        columns = OutcomeColumns(start="start", end="end", event="event", unit=unit)
        assert columns.read(open_table(tmp_path / "t"))[0]["time"].tolist() == expected


def test_dates_of_every_type_are_the_same_days():
    dates = pd.Series(pd.to_datetime(["2024-07-01", None]))
    zoned = dates.dt.tz_localize("Asia/Tokyo")
    kinds = [dates, zoned, zoned.tolist(), zoned.array, zoned.astype("category"), dates.dt.date]
    kinds += [dates.dt.to_period("Q"), dates.to_numpy().astype("datetime64[M]"), ["2024-07-01", ""]]
    for values in kinds:
        np.testing.assert_array_equal(as_days(values, "when"), [JULY, np.nan])
    assert as_days([2024, 2025.5], "when") is None


def test_a_code_for_not_yet_is_no_date():
    assert np.isnan(parse_dates(["9999-12-31", "0001-01-01"], None, "end")).all()
    with pytest.raises(InputError, match="end is not a date in row 1"):
        as_days([datetime.date(2024, 7, 1), datetime.date.max], "end")


@pytest.mark.parametrize("unit", ["days", "months"])
def test_equal_spans_of_minutes_are_tied(unit):
    start = pd.date_range("2024-07-01 08:00", periods=200, freq="67min")
    spans = durations(as_days(start, "a"), {"time": as_days(start + pd.Timedelta("7min"), "b")}, unit)["time"]
    assert len(set(spans)) == 1
