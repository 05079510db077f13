"""Folders and patterns of Parquet files, against pandas's reading of them."""

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.io import _dataset
from survflow.io._dataset import open_dataset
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


def test_files_may_differ_in_order_and_width_but_not_in_columns(tmp_path):
    pd.DataFrame({"n": [1, 2], "text": [None, None]}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"text": ["u"], "n": [0.5]}).to_parquet(tmp_path / "b.parquet")
    dataset = open_dataset(tmp_path)
    assert dataset.read().to_pydict() == {"n": [1, 2, 0.5], "text": [None, None, "u"]}
    assert [dataset.name_row(row) for row in (2, 3)] == ["2 of a.parquet", "1 of b.parquet"]
    for columns, message in [
        ({"n": [1]}, "has the column 'text'"),
        ({"n": ["v"], "text": "w"}, "string in c"),
    ]:
        pd.DataFrame(columns).to_parquet(tmp_path / "c.parquet")
        with pytest.raises(sf.InputError, match=message):
            open_dataset(tmp_path)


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
