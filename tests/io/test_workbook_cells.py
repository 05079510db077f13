import zipfile
from contextlib import contextmanager

import pytest
import xlsxwriter

import survflow as sf
from survflow.io import read_table


@pytest.fixture
def path(tmp_path):
    return tmp_path / "t.xlsx"


@contextmanager
def sheet_of(path, *rows):
    with xlsxwriter.Workbook(path) as workbook:
        sheet = workbook.add_worksheet()
        for index, row in enumerate(rows):
            sheet.write_row(index, 0, row)
        yield sheet


@pytest.mark.filterwarnings("error")
def test_a_merged_cell_belongs_to_all_its_rows(path):
    rows = [[], [], [None, "time", "event"], [None, 1, 0], [None, 2, 1], [], [None, 3, 1], [None, 4, 0]]
    with sheet_of(path, *rows) as sheet:
        for area, value in {"A1:C1": "Book", "A2:A3": "grade", "B2:C2": "Outcome"}.items():
            sheet.merge_range(area, value)
        sheet.merge_range("A4:A6", "A")
        sheet.merge_range("A7:A20", "B")
    expected = {"grade": ["A", "A", "B", "B"], "time": [1, 2, 3, 4], "event": [0, 1, 1, 0]}
    assert read_table(path).to_dict("list") == expected


def test_a_cell_merged_across_columns_is_reported(path):
    with sheet_of(path, ["x", "country", "city"], [1, "France", "Paris"], [2], [3]) as sheet:
        sheet.merge_range("B3:C4", "Monaco")
    with pytest.warns(sf.SurvflowWarning, match="row 3 is merged across 'country', 'city'"):
        assert read_table(path).city.tolist() == ["Paris", "Monaco", "Monaco"]


@pytest.mark.filterwarnings("error")
def test_a_wide_column_is_one_column(path):
    with sheet_of(path, [None, None, "x", "y"], [None, None, 1, 2]) as sheet:
        sheet.merge_range("A1:B1", "name")
        sheet.merge_range("A2:B2", "Ann")
    assert read_table(path).to_dict("list") == {"name": ["Ann"], "x": [1], "y": [2]}


@pytest.mark.parametrize("stored", [b"<v>0</v>", b"<v></v>", b"<v />", b""])
def test_a_formula_with_no_value_is_refused_where_it_is_used(path, stored):
    with sheet_of(path, ["a", "b", "c"], [1, 2, 5], [3, 4, "=A3*2"]):
        pass
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(b"</f><v>0</v>", b"</f>" + stored))
    with pytest.raises(sf.InputError, match="'c' has a formula with no stored value in row 3"):
        read_table(path)
    assert read_table(path, columns=["a", "b"]).b.tolist() == [2, 4]


def test_stored_values_of_formulas_are_read(path):
    with sheet_of(path, ["a", "b"], [0], [3]) as sheet:
        sheet.write_formula("B2", "=A2*2", None, 0)
        sheet.write_formula("B3", "=A3*2", None, 6)
    assert read_table(path).b.tolist() == [0, 6]
