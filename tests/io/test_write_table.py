import numpy as np
import pandas as pd
import pytest
import python_calamine

from survflow import InputError
from survflow.io import open_table, write_table

FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1"]


@pytest.mark.parametrize("name", ["t.csv", "t.tsv", "t.csv.gz", "t.parquet", "t.XLSX"])
def test_blocks_read_back(tmp_path, name):
    frame = pd.DataFrame({"id": ["007", 'a,"b"\nc', "-5"], "x": [0.1, np.inf, np.nan]})
    write_table([frame[:2], frame[2:]], tmp_path / name)
    table = open_table(tmp_path / name)
    assert list(table.ids("id")) == list(frame["id"])
    np.testing.assert_array_equal(table.numbers("x", missing=True), frame["x"])


def test_text_cannot_become_a_formula(tmp_path):
    frame = pd.DataFrame({"=name": FORMULAS, "label": pd.Categorical(FORMULAS), "x": -1.5})
    write_table(frame, tmp_path / "t.csv")
    written = pd.read_csv(tmp_path / "t.csv")
    assert list(written["'=name"]) == list(written["label"]) == [f"'{text}" for text in FORMULAS]
    assert set(written["x"]) == {-1.5}
    write_table(frame, tmp_path / "t.xlsx")
    rows = python_calamine.load_workbook(tmp_path / "t.xlsx").get_sheet_by_index(0).to_python()
    assert [row[0] for row in rows] == ["=name", *FORMULAS]  # a formula would read as its value


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.xlsx"])
def test_a_failure_leaves_the_old_file(tmp_path, name):
    def blocks():
        yield pd.DataFrame({"x": [1]})
        raise InputError("Stopped.")

    (tmp_path / name).write_text("old")
    with pytest.raises(InputError, match="Stopped"):
        write_table(blocks(), tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_what_does_not_fit_is_refused(tmp_path):
    with pytest.raises(InputError, match="does not fit in a sheet"):
        write_table(pd.DataFrame({"x": ["a" * 40_000]}), tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="End the name in"):
        write_table(pd.DataFrame({"x": [1]}), tmp_path / "t.json")
