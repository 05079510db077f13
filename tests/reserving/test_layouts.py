import datetime

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.reserving import as_triangle, chain_ladder, claim_triangle, forecast_claims

NAN = np.nan
LAGS = [[100, 150, 165], [200, 300, NAN], [300, NAN, NAN]]
VALUED = [[100, 150, 165], [NAN, 200, 300], [NAN, NAN, 300]]
YEARS = [2021, 2022, 2023]
ORIGIN = pd.Series(
    pd.to_datetime(["2021-01-01", "2021-12-31", "2021-06-15", "2022-01-01", "2022-07-01", "2023-01-01"])
)
REPORTED = pd.Series(
    pd.to_datetime(["2021-12-31", "2022-01-01", "2023-03-01", "2022-01-01", "2023-12-31", "2023-01-01"])
)
AMOUNT = pd.Series([100, 50, 15, 200, 100, 300])

pytestmark = pytest.mark.filterwarnings("error::survflow.SurvflowWarning")


@pytest.mark.parametrize(
    ("origins", "valuations"),
    [
        (YEARS, YEARS),
        (YEARS, pd.to_datetime(["2021-12-31", "2022-12-30", "2023-12-29"])),
        (YEARS, pd.to_datetime(["2022-01-01", "2023-01-01", "2024-01-01"]).tz_localize("Asia/Tokyo")),
        (["AY2021", "AY2022", "AY2023"], ["paid to 31.12.2021", "paid to 31.12.2022", "paid to 31.12.2023"]),
        (YEARS, [202112, 202212, 202312]),
        (pd.period_range("2021Q3", periods=3, freq="Q"), ["Q3 2021", "Q4 2021", "Q1 2022"]),
        (pd.period_range("2021-11", periods=3, freq="M"), ["Nov 2021", "Dec 2021", "Jan 2022"]),
        (
            pd.date_range("2021-01-04", periods=3, freq="7D"),
            pd.date_range("2021-01-10", periods=3, freq="7D").date,
        ),
        ([9, 10, 11], [9, 10, 11]),
        (["FY21", "FY22", "FY23"], ["FY21", "FY22", "FY23"]),
    ],
)
def test_valuations_become_lags(origins, valuations):
    wide = pd.DataFrame(VALUED, pd.Index(origins, name="origin"), pd.Index(valuations, name="at"))
    long = wide.melt(ignore_index=False).dropna().reset_index().sample(frac=1, random_state=0)
    np.testing.assert_array_equal(as_triangle(wide.iloc[::-1, ::-1]), LAGS)
    np.testing.assert_array_equal(as_triangle(wide.fillna(0)), LAGS)
    np.testing.assert_array_equal(as_triangle(long, "origin", development="at", amount="value"), LAGS)
    np.testing.assert_allclose(chain_ladder(wide).by_origin, [0, 30, 195])


@pytest.mark.parametrize("columns", [[1, 2, 3], [0, 1, 2], YEARS])
@pytest.mark.parametrize("origins", [[1, 2, 3], YEARS])
def test_lags_stay_lags_whatever_their_labels(origins, columns):
    np.testing.assert_array_equal(as_triangle(pd.DataFrame(LAGS, origins, columns)), LAGS)
    assert chain_ladder(pd.DataFrame(LAGS, origins, columns)).reserve == pytest.approx(225)


@pytest.mark.parametrize(
    "convert",
    [
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.tz_localize("Europe/Paris"),
        lambda dates: dates.dt.tz_localize("America/Lima").tolist(),
        lambda dates: dates.dt.to_period("M"),
        lambda dates: dates.astype(str),
        lambda dates: dates + pd.Timedelta(hours=23),
    ],
)
@pytest.mark.parametrize("period", [None, "year", np.timedelta64(1, "Y"), pd.DateOffset(months=12)])
def test_dates_of_any_type_follow_the_calendar(convert, period):
    for as_of in ("2023-12-31", pd.Timestamp("2023-12-31", tz="Asia/Tokyo"), pd.Period("2023"), None):
        found = claim_triangle(convert(ORIGIN), convert(REPORTED), as_of, period=period, amount=AMOUNT)
        np.testing.assert_array_equal(found, LAGS)


def test_summer_time_moves_no_claim_to_another_week():
    days = pd.Series(pd.date_range("2023-10-16", "2023-11-05", tz="America/New_York"))
    for zoned in (days, days.dt.tz_localize(None).dt.tz_localize("Europe/Paris")):
        assert claim_triangle(zoned, zoned, period=datetime.timedelta(7))[:, 0].tolist() == [7, 7, 7]


def test_round_off_moves_no_claim_to_another_period():
    times = np.arange(20201, 20231) / 10
    found = claim_triangle(times.astype(np.float32), times, 2023.0, period=0.1)
    np.testing.assert_array_equal(found[:, 0], 1)


def test_records_are_paired_by_label():
    origin, reported, amount = (column.set_axis(list("abcdef")) for column in (ORIGIN, REPORTED, AMOUNT))
    np.testing.assert_array_equal(claim_triangle(origin, reported[::-1], amount=amount.sort_values()), LAGS)


def test_rows_out_of_time_order_are_reported():
    with pytest.warns(sf.SurvflowWarning, match="oldest origin first"):
        forecast_claims(LAGS[::-1], bandwidth=(0, np.inf), pilot="constant")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: chain_ladder(VALUED), "give a DataFrame labelled"),
        (lambda: as_triangle(pd.DataFrame(VALUED, list("abc"), YEARS)), "origins must be years"),
        (lambda: as_triangle(pd.DataFrame(VALUED, [2022, 2023, 2024], YEARS)), "valuation '2021', which is"),
        (lambda: as_triangle(pd.DataFrame(VALUED, YEARS, YEARS).drop(columns=2022)), "no amount for"),
        (lambda: as_triangle(pd.DataFrame(NAN, YEARS, YEARS)), "no amount for any"),
        (lambda: as_triangle(pd.DataFrame(LAGS)), "Give origin"),
        (lambda: as_triangle(pd.DataFrame({"y": [1, 1], "1": 2}), "y"), "give development="),
        (lambda: claim_triangle(ORIGIN, REPORTED, 2023), "as_of must be a date"),
        (lambda: claim_triangle(ORIGIN, REPORTED, period=365), "period cannot be 365"),
        (lambda: claim_triangle(ORIGIN.dt.year, REPORTED), "Only one of"),
        (lambda: claim_triangle(ORIGIN, REPORTED, "2023-12-30"), "after as_of in row 4"),
        (lambda: claim_triangle(ORIGIN, REPORTED.shift()), "reported is missing in row 0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(sf.InputError, match=message):
        call()
