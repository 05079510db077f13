import json
import re
import shutil
import tomllib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import main
from survflow.data import Outcome
from survflow.flow._settings import check_settings
from survflow.sweep._folds import assign_folds

CONFIGS = Path(__file__).parents[2] / "configs"
COX = "sweep book.csv --time t --event e --model cox --out run --folds 2"


@pytest.fixture
def book(tmp_path, monkeypatch):
    generator = np.random.default_rng(0)
    x = generator.normal(size=200)
    event, censoring = generator.exponential(np.exp(-x)), generator.exponential(4, 200)
    book = pd.DataFrame({"x": x, "t": np.minimum(event, censoring), "e": event < censoring})
    book.to_csv(tmp_path / "book.csv", index=False)
    monkeypatch.chdir(tmp_path)
    return book


def test_the_best_model_is_refitted_and_reproducible(book, capsys):
    assert main([*COX.split(), "--space", "alpha=[1e4, 0, -1]", "--times", "0.5,1,2", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    board = pd.read_csv("run/leaderboard.csv")
    assert list(zip(board["alpha"], board["state"], strict=True)) == [
        (0, "complete"),
        (1e4, "complete"),
        (-1, "failed"),
    ]
    assert "1 of 3 trials failed" in summary["warnings"][0]

    X, y = book[["x"]], sf.outcome(book["t"], book["e"])
    held = assign_folds(Outcome.parse(y), 2, 0) == 0
    predicted = sf.hazards.Cox().fit(X[~held], y[~held]).predict_distribution(X[held])
    expected = sf.metrics.integrated_brier_score(y[held], predicted, [0.5, 1, 2])
    assert summary["best"]["scores"][0] == pytest.approx(expected)

    assert main(["fit", "run/best.toml", "--out", "again.sf"]) == 0
    assert Path("again.sf").read_bytes() == Path("run/best.sf").read_bytes()
    assert "Leaderboard" in Path("run/report.html").read_text()
    kinds = [json.loads(line)["kind"] for line in Path("run/log.jsonl").read_text().splitlines()]
    assert kinds == ["run", "trial", "trial", "trial"]


def test_the_example_config_compiles_the_flow_once(tmp_path, monkeypatch):
    generator, rows = np.random.default_rng(0), 300
    ending = generator.integers(3, size=rows)
    book = pd.DataFrame(
        generator.random((rows, 5)), columns=["risk.cat", "bond", "orig.apr", "orig.loan.amt", "calc.pmt"]
    )
    book = book.assign(
        **{"Z": generator.integers(3, 40, rows), "cur.age": 1, "D": ending == 1, "R": ending == 2}
    )
    book.to_csv(tmp_path / "book.csv", index=False)
    monkeypatch.chdir(tmp_path)
    rates, shapes = (CONFIGS / "sweep.toml").read_text().split("\neffort =")  # each shape would compile
    for name, values in tomllib.loads(f"effort ={shapes}").items():
        for value in values:
            check_settings(sf.FlowSurvival(**{name: value}).get_params())
    Path("sweep.toml").write_text(rates)
    small = "--set max_steps=25 --set members=1 --set hidden=[]"
    words = f"sweep sweep.toml book.csv {small} --folds 1 --no-finish".split()
    compiled = []

    def listen(event, seconds, **about):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(about["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert main([*words, "--trials", "3"]) == 0
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert sum("train_steps" in name for name in compiled) == 1  # no other test has this shape
    assert '"error"' not in Path("loans-sweep/study.journal").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--space alpa=[1]", "no setting 'alpa'. Did you mean 'alpha'"),
        ("--space alpha={low=1,hgih=2}", "unknown key 'space.alpha.hgih'. Did you mean 'high'"),
        ("--space alpha={low=0,high=2,log=true}", "above 0 if log is true"),
        ("--space alpha=[1] --set alpha=2", "both set and searched"),
        ("--space alpha=[1] --metric log_likelihood", "No trial was completed.* no density"),
        ("--space alpha=[1] --score-cause 3", "Cannot score the cause"),
        ("--space alpha=[1] --refit-at 2020", "--folds has no use with --refit-at"),
        ("--space alpha=[1] --storage nothing://user:secret@/x", "Cannot use the database"),
        ("--space alpha=[1] --storage s3://bank/study", "cannot lock a study"),
    ],
)
def test_bad_sweeps_are_explained(book, capsys, flags, message):
    assert main(f"{COX} {flags}".split()) == 2
    printed = capsys.readouterr().err
    assert re.search(message, printed)
    assert "secret" not in printed


def test_the_command_continues_a_study_of_format_1(tmp_path, monkeypatch, capsys):
    """The saved study pins the data's hash, the folds and the score as well as the journal's layout."""
    monkeypatch.chdir(tmp_path)
    rows = [f"{i % 7},{'ab'[i % 2]},{1 + i * 37 % 41 + i % 7},{int(i % 4 > 0)}\n" for i in range(80)]
    Path("book.csv").write_text("".join(["x,group,t,e\n", *rows]))

    def leaderboard(*words):
        assert main([*COX.split(), "--space", "alpha={low = 0.1, high = 99.0}", "--json", *words]) == 0
        return {trial["trial"]: trial for trial in json.loads(capsys.readouterr().out)["leaderboard"]}

    shutil.copy(Path(__file__).with_name("sweep_format_1.journal"), "saved.journal")
    continued = leaderboard("--storage", "saved.journal", "--trials", "3")
    assert sorted(continued) == [1, 2, 3]
    assert continued[1]["seconds"] == continued[2]["seconds"] == 1.0  # read, and not run again
    fresh = leaderboard("--trials", "3")  # whose first trial has the defaults
    assert [continued[n]["score"] for n in (2, 3)] == pytest.approx([fresh[n]["score"] for n in (2, 3)])
