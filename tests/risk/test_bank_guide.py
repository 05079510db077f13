"""The bank's guide, run from top to bottom: its Python, its config and its shell commands."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from survflow.cli import main

GUIDE = Path(__file__).parents[2] / "docs" / "bank.md"
NAMES = {}  # that its Python defines

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bank")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for language, text in re.findall(r"^```(\w+)\n(.*?)^```", GUIDE.read_text("utf-8"), re.M | re.S):
            if language == "python":
                exec(text, NAMES)
            elif language == "toml":
                Path(text.split()[1]).write_text(text)
            else:
                for line in text.replace("\\\n", "").splitlines():
                    program, *words = shlex.split(line)
                    assert program == "survflow" and main(words) == 0
    return folder


def test_it_ends_in_three_readable_reports(folder):
    for name in ("backtest", "ecl", "stress"):
        page = (folder / f"{name}.html").read_text("utf-8")
        text = re.sub(r"<[^>]*>", " ", page[page.index("<body>") :])
        assert "2004Q2 to 2019Q4" in text and "SHA-256" in text
        text = re.sub(r"\w{64}", "", text)
        assert "<img" in page and not re.search(r"\de-\d|\bnan\b", text)
    assert 'alt="The path of unemployment.' in page and "back to the long run" in page
    assert "95% interval" in page and "Contribution to the shortfall at 99.9%" in page
    assert re.findall(r"<td>([ABC])</td>", page)[:6] == list("ABCABC")


def test_python_gives_the_commands_provisions(folder):
    last, written = (
        pd.read_csv(folder / "panel.csv").groupby("loan").tail(1),
        pd.read_csv(folder / "provisions.csv"),
    )
    owed, loans = last.query("status in ['current', 'default']"), NAMES["result"].loans
    assert written["name"].tolist() == owed["loan"].tolist() and set(written["stage"]) == {1, 2, 3}
    assert list(written["stage"] == 3) == list(owed["status"] == "default")
    np.testing.assert_allclose(written["provision"], loans["provision"], rtol=1e-9)
    weighted = 0.7 * written["lifetime (Baseline)"] + 0.3 * written["lifetime (Severely Adverse)"]
    np.testing.assert_allclose(written["lifetime"], weighted, rtol=1e-9)


def test_a_list_of_loans_serves_as_well_as_the_panel(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    live = pd.read_csv("panel.csv").query("date == '2023Q4' and status == 'current'")
    live.drop(columns=["date", "status"]).to_csv("list.csv", index=False)
    command = "ecl mortgages.sf list.csv --config bank.toml --out listed.csv"
    assert main(command.split()) == 2 and "--today" in capsys.readouterr().err
    assert main(f"{command} --today 2023-12-31 --cecl --marginal-out marginal.parquet".split()) == 0
    lifetime = pd.read_csv("provisions.csv").set_index("name")["lifetime"][live["loan"]]
    np.testing.assert_allclose(pd.read_csv("listed.csv")["provision"], lifetime, rtol=1e-9)
    marginal = pd.read_parquet("marginal.parquet").query("scenario == 'weighted'")
    np.testing.assert_allclose(
        marginal.groupby("name", sort=False)["expected_loss"].sum(), lifetime, rtol=1e-9
    )


def test_the_sampled_paths_reach_the_report_and_reduce_to_a_table(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    page = Path("sampled.html").read_text("utf-8")
    assert 'alt="The history and the paths of Unemployment rate' in page
    assert "go as far as Severely Adverse" in page and "left unexplained in its panel" in page
    live = pd.read_csv("panel.csv").query("date == '2023Q4' and status == 'current'")
    live[:30].to_csv("few.csv", index=False)
    command = "ecl mortgages.sf few.csv --exposure balance --lgd 0.3 --horizon 8 --json --scenarios"
    assert main(f"{command} paths.csv --reduce 3 --reduced-out three.csv".split()) == 0
    over_all = json.loads(capsys.readouterr().out)
    assert main(f"{command} three.csv --cash-flows-out flows.csv".split()) == 0
    gap = json.loads(capsys.readouterr().out)["provision"] / over_all["provision"] - 1
    assert gap == pytest.approx(over_all["reduced"]["provision_gap"], abs=1e-9)
    assert pd.read_csv("flows.csv").balance[0] == pytest.approx(live.balance[:30].sum())
