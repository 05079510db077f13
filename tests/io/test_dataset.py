"""Folders and patterns of Parquet files, against pandas's reading of them."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from r_cohort import tied_cohort

import survflow as sf
from survflow.cli import main
from survflow.io import _dataset, open_dataset
from survflow.runtime import _scratch


@pytest.fixture
def folder(tmp_path):
    row = np.arange(5000)
    frame = pd.DataFrame({"x": row / 2, "grade": pd.Categorical(np.array(["A", "B"])[row % 2])})
    frame = frame.assign(year=2019 + row % 3, zone=np.array(["007", "north/east"])[row % 5 % 2])
    frame.to_parquet(tmp_path / "loans", partition_cols=["year", "zone"], row_group_size=300)
    (tmp_path / "loans" / "_SUCCESS").touch()
    return tmp_path / "loans"


@pytest.mark.parametrize("large", [False, True])
def test_a_partitioned_folder_reads_as_in_pandas(folder, large, monkeypatch):
    monkeypatch.setattr(_scratch, "LARGE_CELLS", 10 if large else 1 << 25)
    expected = pd.read_parquet(folder).astype({"year": int, "zone": str})
    pd.testing.assert_frame_equal(open_dataset(folder).read().to_pandas(), expected)


def test_pieces_are_the_rows_asked_for_and_other_files_stay_shut(folder):
    dataset, expected = open_dataset(folder), pd.read_parquet(folder)["x"]
    next((folder / "year=2021" / "zone=007").iterdir()).unlink()
    parts = [slice(0, 1), slice(1, 299), slice(950, 2100), slice(4999, 5000)]
    for part, piece in zip(parts, dataset.pieces(parts, ["x"]), strict=True):
        assert piece["x"].to_pylist() == expected[part].tolist()
    assert [len(piece) for piece in dataset.pieces(parts, ["year"])] == [1, 298, 1150, 1]


def test_a_pattern_or_one_partition_keeps_its_keys(folder):
    for path in ("year=202[01]", "year=202?/*/*.parquet"):
        assert set(open_dataset(folder / path).read()["year"].to_pylist()) == {2020, 2021}
    assert len(open_dataset(folder / "**" / "*.parquet")) == len(open_dataset(folder / "*")) == 5000
    assert open_dataset(folder / "year=2019").schema.names == ["x", "grade", "year", "zone"]


def test_files_may_differ_in_order_and_width(tmp_path):
    pd.DataFrame({"n": [1, 2], "text": [None, None]}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"text": ["u"], "n": [0.5]}).to_parquet(tmp_path / "b.parquet")
    dataset = open_dataset(tmp_path)
    assert dataset.read().to_pydict() == {"n": [1, 2, 0.5], "text": [None, None, "u"]}
    assert [dataset.name_row(row) for row in (2, 3)] == ["2 of a.parquet", "1 of b.parquet"]
    pd.DataFrame({"n": [1]}).to_parquet(tmp_path / "c.parquet")
    assert sf.io.read_table(tmp_path, columns="n").n.tolist() == [1, 2, 0.5, 1]
    with pytest.raises(sf.InputError, match=r"c\.parquet lacks the column 'text'"):
        sf.io.read_table(tmp_path)
    pd.DataFrame({"n": ["v"], "text": "w"}).to_parquet(tmp_path / "c.parquet")
    with pytest.raises(sf.InputError, match=r"has text in row 1 of c\.parquet"):
        sf.io.read_table(tmp_path)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (pa.array([decimal.Decimal("120.10")]), [300], [120.1, 300]),
        ([np.nan], ["sold"], [np.nan, "sold"]),
        (pa.array([None], pa.float64()), pa.array(["sold"]).dictionary_encode(), [np.nan, "sold"]),
        ([7], ["8.5"], [7, 8.5]),
        ([True], [0], [True, False]),
        (
            [datetime.date(2020, 1, 2)],
            ["2021-03-04"],
            [pd.Timestamp("2020-01-02"), pd.Timestamp("2021-03-04")],
        ),
    ],
)
def test_a_type_may_drift_between_files(tmp_path, first, second, expected):
    for name, values in (("a", first), ("b", second)):
        pq.write_table(pa.table({"x": values}), tmp_path / f"{name}.parquet")
    np.testing.assert_equal(sf.io.read_table(tmp_path).x.tolist(), expected)


def test_a_far_int96_date_is_open_and_not_another_date(tmp_path):
    days = pa.table({"closed": [datetime.datetime(2021, 5, 4), datetime.datetime(9999, 12, 31)]})
    pq.write_table(days, tmp_path / "t.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert sf.io.read_table(tmp_path / "t.parquet").closed.tolist() == [pd.Timestamp("2021-05-04"), pd.NaT]


def test_training_never_reads_a_column_that_it_does_not_use(tmp_path):
    path, table = tmp_path / "t.parquet", tied_cohort()
    table.to_parquet(path)
    unused = pq.read_metadata(path).row_group(0).column(table.columns.get_loc("site"))
    with open(path, "rb+") as file:
        file.seek(unused.dictionary_page_offset)
        file.write(b"\xff" * unused.total_compressed_size)
    fit = f"fit {path} --time time --event event --model cox --out {tmp_path / 'm.sf'} --features".split()
    assert (main([*fit, "age,grade"]), main([*fit, "age,site"])) == (0, 2)


@pytest.mark.parametrize("path", ["loans/year=2020", "loans/year=202*", "."])
def test_no_part_of_a_delta_table_is_read(folder, path):
    (folder / "_delta_log").mkdir()
    with pytest.raises(sf.InputError, match="Delta Lake"):
        sf.io.read_table(folder.parent / path)


def test_what_is_not_a_table_of_parquet_is_refused(tmp_path):
    with pytest.raises(sf.InputError, match=r"folder .* has no Parquet file"):
        open_dataset(tmp_path)
    for name, content, message in [("a.csv", b"x\n1", "not a Parquet file"), ("0", b"PAR1 cut", "damaged")]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(sf.InputError, match=message):
            open_dataset(tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(sf.InputError, match="Delta Lake"):
        open_dataset(tmp_path)
    assert not _dataset.is_dataset(tmp_path / "a.csv")
