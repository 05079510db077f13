import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import main
from survflow.cli._flags import parse
from survflow.cli.stress import Options
from survflow.risk._scenario_lists import parse_scenarios

SCENARIOS = """
exposure = "balance"
lgd = 0.5
age = "age"
year = 12
correlation = 0.1
segment = "region"
id = "loan"
horizons = [12, 24]
levels = 0.99
n = 2000

[[scenario]]
name = "<b>slump</b>"
where = {term = 60}
shift = {jobless = 3}
"""


@pytest.fixture
def files(tmp_path, monkeypatch, weibull, loans):
    monkeypatch.chdir(tmp_path)
    weibull.save("model.sf")
    loans.assign(loan=[f"00{j}" for j in range(100)], premium=loans["balance"] / 20).to_csv(
        "book.csv", index=False
    )
    Path("stress.toml").write_text(SCENARIOS)


def test_stress_from_files_to_report(files, capsys, weibull, loans):
    command = (
        "stress model.sf book.csv --scenarios stress.toml --json --report r.html --draws-out draws.parquet"
    )
    assert (
        main(f"{command} --defaults-out defaults.parquet --reverse score,jobless --reverse-loss 4e5".split())
        == 0
    )
    summary = json.loads(capsys.readouterr().out)
    d = weibull.predict_distribution(loans).given_survival(loans["age"])
    direct = sf.risk.simulate(d, loans["balance"], 0.5, [12, 24], 0.1, 2000)
    assert summary["losses"][1]["expected_shortfall_99"] == pytest.approx(direct.expected_shortfall(0.99))
    assert summary["reverse"]["loss"] == pytest.approx(4e5, rel=1e-4)
    assert "outside its training range" in summary["warnings"][0]

    draws = pd.read_parquet("draws.parquet").query("scenario == 'baseline' and horizon == 24")
    defaults = pd.read_parquet("defaults.parquet").query("scenario == 'baseline'")
    np.testing.assert_allclose(draws["loss"], direct.losses)
    np.testing.assert_allclose(
        np.bincount(defaults["draw"], defaults["loss"], 2000), direct.losses, rtol=1e-5
    )
    assert "007" in set(defaults["name"])

    page = Path("r.html").read_text("utf-8")
    assert f"{direct.expected_shortfall(0.99):,.0f}" in page and "outside its training range" in page
    assert "&lt;b&gt;slump" in page and "<b>" not in page


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "stress.toml",
            "correlation",
            "corelation",
            "stress.toml: unknown key 'corelation'. Did you mean 'correlation'?",
        ),
        (
            "stress.toml",
            '"balance"',
            '"balanse"',
            "book.csv has no column 'balanse'. Did you mean 'balance'?",
        ),
        ("stress.toml", "n = 2000", 'report = "book.csv"', "--report would overwrite book.csv"),
        ("stress.toml", "horizons = [12, 24]", "", "Give --horizons"),
        ("stress.toml", 'exposure = "balance"', 'exposure = "balance"\nterm = "age"', "row 2"),
    ],
)
def test_bad_settings_are_named(files, capsys, file, old, new, message):
    Path(file).write_text(Path(file).read_text().replace(old, new))
    assert main(["stress", "model.sf", "book.csv", "--scenarios", "stress.toml"]) == 2
    assert message in capsys.readouterr().err


def test_a_saved_pareto_fit_is_a_severity(files, capsys, weibull, loans):
    sizes = np.random.default_rng(0).pareto(4, 3000)
    sf.extremes.fit_gpd(sizes, 0.5).save("tail.sf")
    command = "stress model.sf book.csv --exposure 1 --severity tail.sf --horizons 12 --n 2000 --json"
    command += " --correlation 0"
    assert main([*command.split(), "--scenario", '{name = "dearer", lgd_scale = 3}']) == 0
    baseline, dearer = json.loads(capsys.readouterr().out)["losses"]
    assert baseline["expected_loss"] == pytest.approx(baseline["expected_defaults"] * sizes.mean(), rel=0.04)
    assert dearer["expected_loss"] == pytest.approx(3 * baseline["expected_loss"], rel=1e-5)


def test_the_shipped_scenarios_parse():
    path = Path(__file__).parents[2] / "configs" / "stress.toml"
    options = parse("stress", "", Options, ["m.sf", "b.csv", "--scenarios", str(path), "--n", "5"])
    assert options.n == 5 and len(parse_scenarios(options.scenario)) > 3


def test_optimize_keeps_its_limits(files, capsys):
    command = "optimize model.sf book.csv --exposure balance --lgd 0.5 --horizon 12 --price premium"
    command += " --n 1000 --segment region --correlation 0"
    assert (
        main(
            f"{command} --budget 2e4 --position-cap 800 --segment-caps south=4000 --out w.csv --json".split()
        )
        == 0
    )
    summary, weights = json.loads(capsys.readouterr().out), pd.read_csv("w.csv")
    assert weights["amount"].sum() == pytest.approx(20000) and weights["amount"].max() <= 800.001
    assert weights.groupby("segment")["amount"].sum()["south"] == pytest.approx(4000)
    assert summary["fresh_shortfall"] > summary["shortfall"]
    assert main(f"{command} --budget 20000 --segment-cap 5000".split()) == 2
    assert "Raise segment_cap" in capsys.readouterr().err


def test_one_file_and_dated_tables_serve_ecl_too(files, capsys, weibull, loans):
    Path("up, 2025.csv").write_text("Date;Rate\n31.03.2025;8,5\n30.06.2025;7,5\n")
    Path("stress.toml").write_text(f'scenarios = "up, 2025.csv"\ntoday = 2024-12-31\n{SCENARIOS}')
    command = "ecl model.sf book.csv --scenarios stress.toml --term term --columns Rate=jobless --json"
    command += " --reversion-years inf"
    weights = ["--weights", "baseline=0.5", "--weights", "up, 2025=0.5", "--weights", "<b>slump</b>=0"]
    assert main([*command.split(), *weights, "--report", "r.html"]) == 0
    out, err = capsys.readouterr()
    scenarios = [{"name": "baseline"}, {"name": "up", "times": [0, 3], "set": {"jobless": [8.5, 7.5]}}]
    book = sf.risk.Book(loans, "balance", 0.5, age="age", term="term", year=12)
    wanted = (
        sf.risk.expected_credit_loss(weibull, book, [each | {"weight": 0.5} for each in scenarios])
        .loans["lifetime"]
        .sum()
    )
    assert json.loads(out)["lifetime"] == pytest.approx(wanted) and "no use for them: horizons" in err
    page = Path("r.html").read_text("utf-8")
    assert f"{wanted:,.0f}" in page and "&lt;b&gt;slump" in page and "<b>" not in page
