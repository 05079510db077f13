import datetime

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.io import read_table, write_table

FRAME = pd.DataFrame(
    {
        "loan": ["00123", "00124", "10000"],
        "account": [2**53 + 1, 2**53 + 3, 7],
        "opened": pd.to_datetime(["2024-01-31 00:00", None, "2024-03-01 12:30"]),
        "months": [3, 14, 60],
        "rate": [0.07, np.nan, 1.5],
        "default": [True, False, True],
        "grade": pd.Categorical(["B", None, "A"]),
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "t.csv", **settings)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["t.csv", "t.tsv.gz", "t.parquet", "t.xlsx"])
def test_every_type_reads_back(tmp_path, name):
    write_table(FRAME, tmp_path / name)
    pd.testing.assert_frame_equal(read_table(tmp_path / name), FRAME, check_exact=True)


def test_arguments_say_what_the_file_cannot(read):
    text = "Book\n\nbranch;month;amount;note\n1;202401;1.234;3\n2;202402;5;see above\n"
    frame = read(
        text, columns=["Amount", "branch", "month"], categorical="branch", dates="month", decimal=","
    )
    assert frame.to_dict("list") == {
        "amount": [1234, 5],
        "branch": ["1", "2"],
        "month": [pd.Timestamp(2024, 1, 1), pd.Timestamp(2024, 2, 1)],
    }
    assert read("a,b\n01/02/2024,13/02/2024\n").a[0] == pd.Timestamp(2024, 2, 1)
    assert read("a,b\n01FEB24,1\n", date_format="%d%b%y").a[0] == pd.Timestamp(2024, 2, 1)


def test_identifiers_stay_as_written(read):
    ids = [f"L{k}" for k in range(2500)] * 2
    assert read("id,x\n" + "".join(f"{text},1\n" for text in ids)).id.tolist() == ids
    for ids in (["12345678901234567890", "1"], ["2024-01-0007", "2024-01-0008"], ["LOAN-2024", "MAR-0001"]):
        assert read("id,x\n" + "".join(f"{text},1\n" for text in ids)).id.tolist() == ids


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("a,b\n1,2\n3,oops\n5,6\n", {}, r"has text in row 3 .* in categorical= if"),
        ("a;b\n1.234;5\n", {}, r"decimal='\.' or decimal=','"),
        ("a,b\n01/02/2024,1\n", {}, "date_format='%d/%m/%Y' or date_format='%m/%d/%Y'"),
        ("a,b\n2024-01-02,1\n2024-01-03,1\nsoon,1\n", {}, "'a' is not a date in row 4"),
        ("1,2\n3,4\n", {}, "header_row=1 if"),
        ("a,b\n1,2\n", {"date_format": "%d/%m/%Y"}, "no column of dates"),
        ("a,b\n1,2\n", {"dates": "a"}, "plain numbers"),
        ("a,b\n1,2\n", {"header_row": 0}, "header_row must be"),
        ("a,b\n1,2\n", {"decimal": ";"}, "decimal must be"),
        ("a,b\n1,2\n", {"sheet": "one"}, "sheet= does not apply"),
    ],
)
def test_errors_name_arguments(read, text, settings, message):
    with pytest.raises(sf.InputError, match=message):
        read(text, **settings)


def test_warnings_name_arguments_at_the_callers_line(read):
    with pytest.warns(sf.SurvflowWarning, match="give keep_case=") as caught:
        read("a,b\nPrêt,1\nPRÊT,2\n")
    assert [warning.filename for warning in caught] == [__file__]


def test_an_index_that_says_something_is_written(tmp_path):
    def written(frame):
        write_table(frame, tmp_path / "t.csv")
        return (tmp_path / "t.csv").read_text().splitlines()

    frame = pd.DataFrame({"id": [7, 8], "x": [1, 2]})
    assert written(frame[1:]) == written(frame[1:].set_index("id")) == ["id,x", "8,2"]
    assert written(frame.set_index("id", drop=False)) == ["id,x", "7,1", "8,2"]
    assert written(frame.max().rename("most")) == ["index,most", "id,8", "x,2"]
    odd = {"p": pd.period_range("2024-01", periods=1, freq="M"), "d": [datetime.timedelta(days=2)]}
    assert written(pd.DataFrame(odd))[1] == "2024-01,2 days 00:00:00"
    for wrong in ("t.csv", np.ones((2, 2)), [], [frame, frame[["x", "id"]]]):
        with pytest.raises(sf.InputError):
            written(wrong)
