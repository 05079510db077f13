"""`predict` and `sample` piece by piece, and the commands that divide their work among processes."""

import json
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import _pieces, main, predict, sample
from survflow.risk import _term_structure

SMALL_PIECES = [(_pieces, "_ROWS_READ_WHOLE", 10), (predict, "BLOCK_ROWS", 64), (sample, "BLOCK_ROWS", 64)]
SMALL_PIECES += [(_term_structure, "_MOST_ROWS", 256)]
SECOND_PROCESS = """
import json, sys
from survflow.cli import _pieces, main, predict, sample
from survflow.risk import _term_structure

_pieces._ROWS_READ_WHOLE, predict.BLOCK_ROWS, sample.BLOCK_ROWS, _term_structure._MOST_ROWS = 10, 64, 64, 256
print(json.dumps([main(words.split()) for words in sys.argv[1:]]))
"""


@pytest.fixture
def book(loans, data, tmp_path, monkeypatch):
    """A folder, in which a new label, an extreme score and a missing id each come in late pieces only."""
    monkeypatch.chdir(tmp_path)
    sf.hazards.Weibull().fit(*data).save("model.sf")
    row = np.arange(len(loans))
    book = loans.assign(loan=np.where(row < 100, None, row.astype(str)), age=10 - row // 100, half=row // 450)
    book.loc[[500, 800], ["grade", "score"]] = [["Y", 500], ["Z", 600]]
    book.to_parquet("book", partition_cols=["half"], row_group_size=100)
    book.to_csv("book.csv", index=False)
    return book


def run(words, capsys):
    assert main([*words.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_streamed_folder_gives_the_table_and_the_warnings_of_one_file(book, monkeypatch, capsys):
    whole = run("predict model.sf book.csv --id loan --age age --out whole.parquet", capsys)
    for change in SMALL_PIECES:
        monkeypatch.setattr(*change)
    monkeypatch.setattr(_pieces, "WholeTable", None)
    streamed = run("predict model.sf book --id loan --age age --out streamed.parquet", capsys)
    assert (streamed["times"], streamed["warnings"]) == (whole["times"], whole["warnings"])
    assert "'Y', 'Z'" in whole["warnings"][0] and "in 2 of 900 rows" in whole["warnings"][1]
    found, expected = pd.read_parquet("streamed.parquet"), pd.read_parquet("whole.parquet")
    assert found["loan"].tolist() == book["loan"].tolist()
    pd.testing.assert_frame_equal(found.iloc[:, 1:], expected.iloc[:, 1:])


def test_an_error_in_a_late_piece_names_its_file_and_leaves_no_output(book, monkeypatch, capsys, tmp_path):
    for change in SMALL_PIECES:
        monkeypatch.setattr(*change)
    book[:3].assign(age=[1, -1, 1]).drop(columns="half").to_parquet("book/half=1/z.parquet")
    assert main(["predict", "model.sf", "book", "--age", "age", "--times", "5", "--out", "out.csv"]) == 2
    assert "column 'age', row 2 of half=1/z.parquet" in capsys.readouterr().err
    assert not list(tmp_path.glob("*out.csv"))


def test_two_processes_write_what_one_does(book, monkeypatch, capsys, tmp_path):
    for change in SMALL_PIECES:
        monkeypatch.setattr(*change)
    commands = [
        "predict model.sf book --id loan --age age",
        "sample model.sf book --n 3 --horizon 20",
        "stress model.sf book --exposure 1 --lgd 0.5 --correlation 0.2 --horizons 12 --n 1000",
        "ecl model.sf book --exposure 1 --lgd 0.5 --year 12 --horizon 24",
    ]
    with socket.create_server(("127.0.0.1", 0)) as free:
        job = f"--coordinator 127.0.0.1:{free.getsockname()[1]} --processes 2 --wait-seconds 120 --process-id"
    others = [f"{words} {job} 1 --out never.csv" for words in [*commands, f"{commands[1]} --seed 1"]]
    with subprocess.Popen([sys.executable, "-c", SECOND_PROCESS, *others], stdout=subprocess.PIPE) as second:
        try:
            for words in commands:
                alone, together = (
                    run(f"{words} {more}", capsys) for more in ("--out 1.csv", f"{job} 0 --out 2.csv")
                )
                assert (tmp_path / "1.csv").read_bytes() == (tmp_path / "2.csv").read_bytes()
                assert alone.get("warnings") == together.get("warnings")
                if words.startswith("stress"):
                    assert [0.4 < device["share"] < 0.6 for device in together["devices"]] == [True] * 2
            assert main(f"{commands[1]} {job} 0".split()) == 2
            assert "different options" in capsys.readouterr().err
            assert json.loads(second.communicate(timeout=600)[0]) == [0] * len(commands) + [2]
        finally:
            second.kill()
    assert not (tmp_path / "never.csv").exists()


def test_bands_are_the_models_own_and_follow_the_age(book, data, capsys):
    model, new = sf.load("model.sf"), book[:5]
    new.assign(zero=0).to_csv("new.csv", index=False)
    plain, newborn, seasoned = (
        pd.DataFrame(run(f"predict model.sf new.csv --times 12 --band 0.9 {age}", capsys)["table"])
        for age in ("", "--age zero", "--age age")
    )
    ends = ["survival_12_lower", "survival_12_upper"]
    np.testing.assert_allclose(plain[ends], np.hstack(model.credible_band(new, [12], level=0.9)))
    np.testing.assert_allclose(newborn[ends], plain[ends], atol=0.01)  # from fewer draws
    draws = [d.survival([22]) / d.survival([10]) for d in model.posterior_distributions(new)]
    np.testing.assert_allclose(seasoned[ends], np.quantile(draws, [0.05, 0.95], axis=0)[:, :, 0].T)
    sf.censoring.KaplanMeier().fit(*data).save("marginal.sf")
    assert main(["predict", "marginal.sf", "new.csv", "--band", "0.9"]) == 2
    assert "no credible bands" in capsys.readouterr().err


def test_the_median_can_be_left_out(book, capsys):
    full, short = (
        run(f"predict model.sf book.csv --times 12 {flag}", capsys) for flag in ("", "--no-median")
    )
    assert short["table"] == [{"survival_12": row["survival_12"]} for row in full["table"]]


def test_a_chance_of_exactly_zero_is_told(data, book, capsys):
    y = sf.outcome(data[1]["time"], data[1]["event"] & (data[1]["time"] < 8))
    sf.hazards.Cox().fit(data[0], y).save("cox.sf")
    warned = run("predict cox.sf book.csv --times 5 --age age --out out.csv", capsys)["warnings"]
    assert any("exactly 0 for 300 of 900 rows" in warning for warning in warned)
