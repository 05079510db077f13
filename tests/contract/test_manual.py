"""The examples of the README and of each page of the manual run as they stand, in order.

A tutorial's shell commands run too, and what its text says of the results is checked. When those
results change, scripts/refresh_pictures.py remakes its pictures and printed output.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from manual import TUTORIALS, pictures, run_page

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page not in TUTORIALS and "```python" in page.read_text("utf-8")],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_the_examples_run(page):
    run_page(page, shell=False)


def cohort(names, text):
    means = names["groups"].table["restricted_mean"]
    assert round(means["treated"] - means["untreated"], 1) == 0.4
    one_node, ten_nodes = names["forecast"].survival([5])[:, 0]
    assert one_node > ten_nodes + 0.1
    brier = names["found"].scores.query("metric == 'brier'").set_index("model")
    assert brier["gap_upper"]["Kaplan-Meier"] < 0 and brier["gap"]["Cox"] < 0
    assert abs(brier["gap_upper"]["Cox"]) < abs(brier["gap"]["Cox"])  # the interval ends near zero
    points = names["found"].calibration
    assert (points["predicted"] - points["observed"]).abs().mean() < 0.1
    gain = names["gain"]
    assert 12 * gain.difference == pytest.approx(5, abs=1) and gain.lower > 0
    assert 12 * (gain.upper - gain.lower) / 2 == pytest.approx(3, abs=0.75)
    assert gain.lower < names["by_cox"].difference < gain.upper


def large_table(names, text):
    train = pd.read_csv("train.csv")
    assert round(len(train), -3) == 18_000
    against_cox = re.search(r"^Brier score .*\n.*\n +Cox .* to (\S+)\)$", text, re.MULTILINE)
    assert float(against_cox[1]) < 0
    now, later = names["now"]["median"], names["later"]["median"]
    assert now["bad evening"] > 2 * now["calm evening"] and later["calm evening"] > now["calm evening"]
    curve = pd.read_csv("backlog.csv")
    small, moderate, full = np.interp([0.1, 0.4, 1], curve["value"], curve["risk"])
    assert 3 * abs(small - moderate) < moderate - full and full < 0.45
    row = pd.read_csv("reasons.csv").iloc[0]
    assert row["baseline"] == pytest.approx((train["minutes"] <= 60).mean(), abs=0.05)
    parts = row.filter(like="contribution_")
    assert -parts["contribution_backlog"] > 2 * parts.drop("contribution_backlog").abs().max()


def own_loop(names, text):
    brier, (by_age, by_level) = names["brier"], names["points"]
    assert brier["Scorecard"] == pytest.approx(brier["Cox"], rel=0.03)
    assert brier["Scorecard"] < 0.8 * brier["Kaplan-Meier"]
    assert abs(np.interp(2, names["levels"], by_level)) < 10 and 25 < by_level[-1] < by_age[-1]
    woman, nudges = names["women"][1], 0.05 * np.eye(3)[:2]
    up, down = (names["predict"](woman + sign * nudges).survival([10])[:, 0] for sign in (1, -1))
    np.testing.assert_allclose(names["slopes"][1, :2], (up - down) / 0.1, rtol=0.03)
    truth = -0.7 * names["missed"][4000:] @ 0.85 ** np.arange(12)[::-1]
    assert np.corrcoef(np.log(names["medians"][:, 0]), truth)[0, 1] > 0.95


def histories(names, text):
    assert names["losses"]["flow"] < names["losses"]["Markov"] - 0.01
    ratio = names["risks"].loc["late before"] / names["risks"].loc["never late"]
    assert ratio["Markov"] < 1.3 and ratio["flow"] > 2 and ratio["happened"] > 2


CLAIMS = {"histories": histories, "cohort": cohort, "large-table": large_table, "own-loop": own_loop}


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_draws_its_pictures_and_is_right_about_its_results(page):
    names, text = run_page(page, shell=True)
    assert {written.name for written in pictures(page).values()} == {
        file.name for file in Path().glob("*.png")
    }
    assert all(shown.exists() for shown in pictures(page))
    CLAIMS[page.stem](names, text)
