import io
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import main

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture(scope="module")
def book():
    """Laid out as the auto loans are."""
    generator, rows = np.random.default_rng(0), 300
    apr, age = generator.uniform(0.02, 0.2, rows), generator.integers(0, 6, rows)
    ends = np.ceil(generator.exponential([2 / apr, np.full(rows, 30), np.full(rows, 40)]))
    columns = {
        "loan": [f"{row:05}" for row in range(rows)],
        "risk.cat": generator.choice(["prime", "subprime"], rows),
        "bond": generator.choice(["01", "02", "x3"], rows, p=[0.2, 0.2, 0.6]),
        "Z": age + ends.min(axis=0),
        "D": (ends.argmin(axis=0) == 0) * 1,
        "R": (ends.argmin(axis=0) == 1) * 1,
        "cur.age": age,
        "orig.apr": apr,
        "orig.loan.amt": generator.uniform(5e3, 3e4, rows),
        "calc.pmt": generator.uniform(100, 600, rows),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def folder(book, tmp_path_factory):
    folder = tmp_path_factory.mktemp("loans")
    book.to_csv(folder / "book.csv", index=False)
    book[book["bond"] != "x3"][:4].to_csv(folder / "new.csv", index=False)
    words = [folder / "book.csv", "--config", CONFIGS / "loans.toml", "--model", "weibull"]
    assert main(["fit", *words, "--out", folder / "loans.sf"]) == 0
    return folder


@pytest.fixture
def cli(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def cli(line, status=0):
        capsys.readouterr()
        code = main(line.split())
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return cli


@pytest.fixture(scope="module")
def expected(book):
    """The same fit and prediction, from Python."""
    X = book[["risk.cat", "bond", "orig.apr", "orig.loan.amt", "calc.pmt"]]
    cause = np.select([book["D"] == 1, book["R"] == 1], ["default", "prepaid"], "")
    model = sf.hazards.Weibull().fit(X, sf.outcome(book["Z"], cause=cause, entry=book["cur.age"]))
    new = book[book["bond"] != "x3"][:4]
    return model, new


def table(printed):
    return pd.read_csv(io.StringIO(printed.out), dtype={"loan": str})


def test_predict_agrees_with_python(cli, expected, monkeypatch):
    monkeypatch.setattr("survflow.batch._predict.BLOCK_ROWS", 3)
    model, new = expected
    curves = table(
        cli("predict loans.sf new.csv --times 6,12.5 --id loan --age cur.age --mean 12 --quantiles 0.1")
    )
    d = model.predict_distribution(new).given_survival(new["cur.age"])
    assert list(curves["loan"]) == list(new["loan"])
    np.testing.assert_allclose(curves[["survival_6", "survival_12.5"]], d.survival([6, 12.5]), rtol=1e-8)
    np.testing.assert_allclose(
        curves[["incidence_default_6"]], d.incidence([6, 12.5], "default")[:, :1], rtol=1e-8
    )
    np.testing.assert_allclose(curves[["median", "quantile_0.1"]], d.quantile([0.5, 0.1]), rtol=1e-8)
    np.testing.assert_allclose(curves["mean_12"], d.mean(12), rtol=1e-8)


def test_predict_follows_paths(cli, expected, tmp_path, monkeypatch):
    monkeypatch.setattr("survflow.batch._predict.BLOCK_ROWS", 1)
    model, new = expected
    paths = new.assign(loan=["b", "a", "b", "a"], since=[0, 0, 5, 8])
    paths.to_csv(tmp_path / "paths.csv", index=False)
    curves = table(cli(f"predict loans.sf {tmp_path}/paths.csv --times 12 --id loan --path since"))
    s = model.predict_distribution(new).survival([5, 8, 12])
    assert list(curves["loan"]) == ["b", "a"]
    np.testing.assert_allclose(
        curves["survival_12"], [s[0, 0] * s[2, 2] / s[2, 0], s[1, 1] * s[3, 2] / s[3, 1]]
    )


def test_an_error_in_a_later_block_names_its_row(cli, expected, tmp_path, monkeypatch):
    monkeypatch.setattr("survflow.batch._predict.BLOCK_ROWS", 3)
    expected[1].assign(age=[1, 1, 1, -1]).to_csv(tmp_path / "ages.csv", index=False)
    assert "column 'age', row 5" in cli(f"predict loans.sf {tmp_path}/ages.csv --age age", status=2).err


def test_extrapolation_is_told(cli, expected, tmp_path):
    expected[1].assign(**{"orig.apr": 7.0}).to_csv(tmp_path / "far.csv", index=False)
    printed = cli(f"predict loans.sf {tmp_path}/far.csv --times 500 --json")
    summary = json.loads(printed.out)
    assert printed.err.splitlines() == [f"warning: {text}" for text in summary["warnings"]]
    assert "training range of 'orig.apr'" in printed.err
    assert "beyond the follow-up" in printed.err
    assert len(summary["table"]) == 4


def test_samples_follow_the_incidence(cli, expected, monkeypatch):
    model, new = expected
    monkeypatch.setattr("survflow.batch._sample._BLOCK_DRAWS", 1500)
    printed = cli("sample loans.sf new.csv --n 4000 --horizon 12 --id loan")
    draws = table(printed)
    assert list(draws["draw"]) == [*range(1, 4001)] * 4
    assert draws["time"][draws["event"] == 1].is_unique
    assert set(draws["time"][draws["cause"].isna()]) == {12}
    shares = (draws["cause"] == "default").groupby(draws["loan"], sort=False).mean()
    np.testing.assert_allclose(
        shares, model.predict_distribution(new).incidence([12], "default")[:, 0], atol=0.025
    )
    assert cli("sample loans.sf new.csv --n 4000 --horizon 12 --id loan").out == printed.out


def test_a_fit_is_recorded_whatever_the_format(cli, book, tmp_path):
    named = book.assign(loan="L" + book["loan"])
    named.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    named.to_parquet(tmp_path / "a.parquet")
    flags = f"--time z --event d --model cox --set ties=breslow --log {tmp_path}/log.jsonl"
    for name in ("a.csv", "a.parquet"):
        printed = cli(f"fit {tmp_path}/{name} {flags} --out {tmp_path}/{name}.sf")
    assert (tmp_path / "a.csv.sf").read_bytes() == (tmp_path / "a.parquet.sf").read_bytes()
    assert "'loan' is left out" in printed.err
    assert "'R' may give the outcome away" in printed.err
    assert sf.load(tmp_path / "a.csv.sf").outcome_columns_ == {"time": "z", "event": "d"}
    record = json.loads((tmp_path / "log.jsonl").read_text().splitlines()[0])
    assert (record["settings"]["ties"], record["versions"]["numpy"]) == ("breslow", np.__version__)


FIT = "fit book.csv --time Z --event D --model cox"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FIT} --out book.csv", "--out would overwrite book.csv"),
        (f"{FIT} --out no/m.sf", "the folder no does not exist"),
        (f"{FIT} --out m.sf --set alpa=1", "no setting 'alpa'. Did you mean 'alpha'"),
        ("fit book.csv --effort 2", "a setting of --model flow. Write --set effort=VALUE"),
        ("sweep book.csv --fine-gray=1", "a setting of --model cox. Write --set fine_gray=VALUE"),
        ("fit book.csv --evnt D", "Did you mean '--event'"),
        (f"{FIT} --out m.sf --resolution 1", "no setting 'resolution'"),
        (f"{FIT} --out m.sf --features Z", "--features names 'Z', which is the outcome"),
        (f"{FIT} --out m.sf --drop lone", "no column 'lone'. Did you mean 'loan'"),
        ("predict loans.sf book.cvs", "There is no file at book.cvs. Did you mean 'book.csv'"),
        ("predict book.csv loans.sf", "book.csv is a table, not a model. Give the model file first"),
        ("evaluate book.csv loans.sf", "is a table, not a model"),
        ("ecl book.csv loans.sf --lgd 0.4 --exposure Z", "is a table, not a model"),
        ("select book.csv --target D --features d", "--features names 'D', which is the outcome"),
        ("select loans.sf --model book.csv", "is a table, not a model. Give the table first"),
        ("predict absent.csv loans.sf", "There is no model file"),
        ("predict loans.sf new.csv --times=-1", "--times cannot be '-1'"),
        ("sample loans.sf new.csv --n 0", "--n cannot be '0'"),
    ],
)
def test_bad_input_is_one_line(cli, line, message):
    printed = cli(line, status=2)
    assert (printed.out, len(printed.err.splitlines())) == ("", 1)
    assert message in printed.err


def test_the_config_is_never_overwritten(cli, tmp_path):
    (config := tmp_path / "fit.toml").write_text("seed = 1")
    assert "would overwrite" in cli(f"{FIT} --config {config} --out {config}", status=2).err


def test_a_setting_among_a_configs_options_is_sent_to_its_table(cli, tmp_path):
    (config := tmp_path / "fit.toml").write_text("effort = 2")
    assert "put it under [set]" in cli(f"{FIT} --config {config} --out m.sf", status=2).err


def test_parquet_is_told_from_a_damaged_model(cli, book, folder, tmp_path):
    book.to_parquet(tmp_path / "part.parquet")
    (tmp_path / "cut.sf").write_bytes((folder / "loans.sf").read_bytes()[:-50])
    assert "is damaged" in cli(f"predict {tmp_path}/cut.sf new.csv", status=2).err
    (tmp_path / "cut.sf").unlink()
    for table in (tmp_path / "part.parquet", tmp_path):
        assert "is a table, not a model" in cli(f"predict {table} loans.sf", status=2).err


def test_a_full_disk_is_one_line(cli, monkeypatch, tmp_path):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in cli(f"predict loans.sf new.csv --out {tmp_path}/curves.csv", status=2).err
    assert not list(tmp_path.iterdir())
