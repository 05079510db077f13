import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from r_cohort import r_values, tied_cohort

import survflow as sf
from survflow.cli import main

D, R = tied_cohort(), r_values()
X = D[["age", "treated", "grade"]]


@pytest.fixture(autouse=True)
def cox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("survflow.runtime._cache.enable_compile_cache", lambda: None)
    D.to_csv("trial.csv", index=False)
    model = sf.hazards.Cox().fit(X, sf.outcome(D.time, D.event))
    model.save("cox.sf")
    return model


def answer(capsys, line):
    assert main([*line.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_compare_gives_the_table_the_test_and_the_figure(capsys):
    line = "compare trial.csv --time time --event event --weight count"
    found = answer(capsys, f"{line} --by grade --strata site --weighting peto --plot groups.svg")
    assert [found["comparisons"][0]["test"]["statistic"]] == pytest.approx(R["survdiff 1"])
    assert "Number at risk" in Path("groups.svg").read_text("utf-8")
    assert main(f"{line} --by treated --entry entry --scale log --horizon 20 --out groups.csv".split()) == 0
    assert "8 (5 to 9)" in capsys.readouterr().out
    assert pd.read_csv("groups.csv").restricted_mean.tolist() == pytest.approx(R["log table"][6:8])


def test_compare_takes_each_cause_in_turn(capsys):
    found = answer(
        capsys, "compare trial.csv --time time --cause cause --weight count --by grade --strata site"
    )
    assert [one["test"]["statistic"] for one in found["comparisons"]] == pytest.approx(R["gray 0"])


def test_explain_gives_what_python_does(capsys, cox):
    table = pd.DataFrame(answer(capsys, "explain cox.sf trial.csv --time 8 --rows 3,1 --id time")["table"])
    expected = sf.explain.contributions(cox, X.iloc[[2, 0]], 8, background=X)
    np.testing.assert_allclose(table.filter(like="contribution_"), expected.values)
    assert table.time.astype(float).tolist() == D.time[[2, 0]].tolist()
    assert table.reason_1.tolist() == expected.reasons().reason_1.tolist()
    table = pd.DataFrame(answer(capsys, "explain cox.sf trial.csv --effect Age --values 40,60")["table"])
    pd.testing.assert_frame_equal(table, sf.explain.effect(cox, X, "age", values=[40, 60]))
    found = answer(
        capsys, "explain cox.sf trial.csv --contrast treated=yes,grade=b --versus treated=0 --plot c.png"
    )
    expected = sf.explain.contrast(cox, X, {"treated": 1, "grade": "b"}, {"treated": 0})
    assert [found["difference"], found["upper"]] == pytest.approx([expected.difference, expected.upper])
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")


def test_explain_can_skip_the_band(capsys, cox):
    line = "explain cox.sf trial.csv --level none"
    table = pd.DataFrame(answer(capsys, f"{line} --effect age --values 40,60")["table"])
    pd.testing.assert_frame_equal(table, sf.explain.effect(cox, X, "age", values=[40, 60], level=None))
    found = answer(capsys, f"{line} --contrast treated=1")
    assert (found["lower"], found["upper"], found["level"]) == (None, None, None)


def test_odd_cells(capsys):
    odd = D.assign(
        age=D.age.where(D.index != 6, np.inf), treated=D.treated.astype(str).mask(D.index < 5, "NR")
    )
    odd.to_csv("odd.csv", index=False)
    found = answer(capsys, "compare odd.csv --time time --event event --by treated")["comparisons"][0]
    assert [group["group"] for group in found["groups"]] == ["0", "1", "NR"]
    odd.assign(treated=0).to_csv("odd.csv", index=False)
    assert main(["explain", "cox.sf", "odd.csv", "--rows", "1"]) == 2
    assert "odd.csv: Column 'age' is infinite in row 8" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare trial.csv --time time --event event --by event", "which is the outcome"),
        ("compare trial.csv --time time --event event --by weight", "Cut a number into bands"),
        ("compare trial.csv --time time --event event --by grade --plot a.txt", ".png, .svg or .pdf"),
        ("explain cox.sf trial.csv --effect age --rows 1", "--rows has no bearing"),
        ("explain cox.sf trial.csv --versus treated=0", "--versus has no bearing"),
        ("explain cox.sf trial.csv --contrast treated", "COLUMN=VALUE"),
        ("explain cox.sf trial.csv --contrast age=old", "holds numbers"),
        ("explain cox.sf trial.csv --effect age --level 95", "Expected: less than 1 or 'none'"),
        ("explain cox.sf trial.csv --rows 121", "has 120 rows"),
    ],
)
def test_refusals(capsys, line, message):
    assert main(line.split()) == 2
    assert message in capsys.readouterr().err


def test_explain_names_the_files_row_of_a_bad_weight(capsys):
    D.assign(w=np.where(np.arange(len(D)) == 3, -1, 1)).to_csv("weighted.csv", index=False)
    assert main(["explain", "cox.sf", "weighted.csv", "--effect", "age", "--weight", "w"]) == 2
    assert "negative or infinite in column 'w', row 5" in capsys.readouterr().err
