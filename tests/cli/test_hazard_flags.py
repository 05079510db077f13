"""Formulas, strata and frailty on the command line, and the limits on what a command is given."""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from r_cohort import r_values, tied_cohort

import survflow as sf
from survflow.cli import main

D, R = tied_cohort(), r_values("design")
FIT = ["fit", "trial.csv", "--time", "time", "--event", "event", "--model", "cox", "--out", "m.sf"]


@pytest.fixture(autouse=True)
def trial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("survflow.runtime._cache.enable_compile_cache", lambda: None)
    D.to_csv("trial.csv", index=False)


def answer(capsys, *words):
    assert main([*words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    "flags",
    [
        ["--formula", "ns(age, df=3) + Grade + strata(site)"],
        ["--formula", "ns(age, df=3) + grade", "--strata", "SITE"],
        ["--formula", ". - age + ns(age, df=3)", "--features", "age,grade", "--set", "strata=site"],
    ],
)
def test_a_formula_and_its_strata_find_their_columns(capsys, flags):
    terms = answer(capsys, *FIT, *flags)["terms"]
    assert sorted(term["statistic"] for term in terms) == pytest.approx(sorted(R["terms"][:2]), rel=1e-5)
    assert main(["predict", "m.sf", "trial.csv", "--times", "5", "--out", "p.csv"]) == 0


def test_strata_need_not_be_features_and_the_labels_saved_are_told(capsys):
    assert main([*FIT, "--features", "age", "--set", "strata=site,treated"]) == 0
    assert sf.load("m.sf").saved_labels().keys() == {"site", "treated"}
    assert "m.sf holds the labels of 'site' (2), 'treated' (2)" in capsys.readouterr().err


def test_frailty_has_a_flag(capsys):
    D.assign(time=D.time * 3 ** (D.family % 4)).to_csv("trial.csv", index=False)
    flags = [
        "--entry",
        "entry",
        "--subject",
        "family",
        "--features",
        "age,treated",
        "--strata",
        "site",
        "--frailty",
    ]
    assert answer(capsys, *FIT, *flags)["frailty_variance"] == pytest.approx(R["efron frailty"][0], rel=1e-4)


def test_compare_follows_the_design_and_tests_pairs(capsys):
    compare = ["compare", "trial.csv", "--time", "time", "--event", "event", "--by", "grade"]
    found = answer(
        capsys,
        *compare,
        *["--entry", "entry", "--subject", "family", "--weight", "weight", "--strata", "site"],
    )
    assert [found["comparisons"][0]["test"]["statistic"]] == pytest.approx(R["robust score"])
    found = answer(capsys, *compare, "--pairwise", "--times", "0,100")["comparisons"][0]
    assert [found["pairs"][1]["statistic"]] == pytest.approx(R["pair"])
    assert sum(row["events"] + row["censored"] for row in found["risk_table"]) == len(D)


def test_records_are_a_table():
    X, y = D[["age", "grade"]], sf.outcome(D.time, D.event)
    model = sf.hazards.Weibull().fit(X.to_dict("records"), y)
    expected = sf.hazards.Weibull().fit(X, y).predict(X[:1])
    assert model.predict([{"id": 7, "grade": X.grade[0], "age": X.age[0]}]) == pytest.approx(expected)


def test_saving_many_labels_is_warned_of():
    X = pd.DataFrame({"name": np.repeat([f"Person {k}" for k in range(120)], 3)})
    model = sf.hazards.Cox(alpha=1).fit(X, sf.outcome(np.tile(D.time, 3), True))
    with pytest.warns(sf.SurvflowWarning, match="holds every label of 'name'"):
        model.save("m.sf")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--formula", "age + time"], "which is the outcome"),
        (["--formula", "age", "--features", "grade"], "--features has no use with a formula"),
        (["--strata", "site", "--drop", "site"], "which is a stratum"),
        (["--set", "alpha=" + "[" * 5000 + "]" * 5000], "32 levels deep"),
        (["--config", "brackets.toml"], "32 levels deep"),
        (["--config", "dots.toml"], "32 levels deep"),
    ],
)
def test_refusals(capsys, flags, message):
    Path("brackets.toml").write_text("drop = " + "[" * 40 + "]" * 40)
    Path("dots.toml").write_text("set" + ".a" * 50_000 + " = 1")
    assert main([*FIT, *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "line",
    [
        "explain m.sf trial.csv --reasons 101",
        "sample m.sf trial.csv --n 100000001",
        "stress m.sf trial.csv --exposure weight --lgd 0.4 --horizons 5 --periods 1001",
    ],
)
def test_a_count_past_its_limit_is_refused_before_any_file_is_read(capsys, line):
    assert main(line.split()) == 2
    assert f"less than or equal to {int(line.split()[-1]) - 1}" in capsys.readouterr().err


def test_python_has_the_same_limits():
    model = sf.hazards.Weibull().fit(D[["age"]], sf.outcome(D.time, D.event))
    for ask in (
        lambda: sf.explain.contributions(model, D[:2], 5).reasons(101),
        lambda: model.predict_distribution(D).sample(10**8),
        lambda: sf.risk.stress(
            model, sf.risk.Book(D, exposure="weight", lgd=0.4), [], horizons=5, periods=1001
        ),
    ):
        with pytest.raises(sf.InputError, match="the limit is"):
            ask()


@pytest.mark.parametrize("saved", ["m.sf", Path(__file__).parents[1] / "saved" / "Weibull.sf"])
def test_a_model_file_with_wrong_shapes_is_damaged(saved):
    sf.censoring.KaplanMeier().fit(None, sf.outcome(D.time, D.event)).save("m.sf")
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile("short.sf", "w") as new:
        for name in old.namelist():
            data = io.BytesIO(old.read(name))
            if name.endswith(".npy"):
                np.save(data := io.BytesIO(), np.load(io.BytesIO(old.read(name))).ravel()[:1])
            new.writestr(name, data.getvalue())
    with pytest.raises(sf.InputError, match=r"is damaged.*wrong shape"):
        sf.load("short.sf")


def test_a_rerun_removes_the_draft_of_a_killed_run_but_not_of_a_live_one():
    code = "from survflow.storage import atomic_write\nwith atomic_write('t.csv'): print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        sf.io.write_table(D, "t.csv")
        assert len(list(Path().glob(".*.t.csv"))) == 1
        other.kill()
    sf.io.write_table(D, "t.csv")
    assert list(Path().glob(".*.t.csv")) == []


@pytest.mark.parametrize("fault", [{"site": "moon"}, {"age": -1}])
@pytest.mark.parametrize(
    "flags", ["new.csv --rows 3", "new.csv --effect age", "trial.csv --background new.csv"]
)
def test_explain_names_the_files_row(capsys, fault, flags):
    assert main([*FIT, "--formula", "log(age) + strata(site)"]) == 0
    pd.concat([D[:2], D[:1].assign(**fault)]).to_csv("new.csv", index=False)
    assert main(["explain", "m.sf", *flags.split()]) == 2
    error = capsys.readouterr().err
    assert "new.csv: " in error and "in row 4" in error
