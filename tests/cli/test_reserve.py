import json

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import main

# The factors are 1.5 and 1.1, so 30 and 195 are still to come.
WIDE = "year,12,24,36\n2021,100,150,165\n2022,200,300,\n2023,300,,\n"
LONG = "year,age,paid\n2023,1,300\n2021,3,165\n2021,1,100\n2022,2,300\n2021,2,150\n2022,1,200\n"
STEPS = "year,d1,d2,d3\nFY23,300,,\nFY22,200,100,\nFY21,100,50,15\n"
VALUED = "year,2021,2022,2023\n2021,100,150,165\n2022,,200,300\n2023,,,300\n"
VALUED_CELLS = "year,at,paid\n" + "".join(
    f"{2021 + row},31/12/{2021 + column},{paid}\n"
    for row, column, paid in [(2, 2, 300), (0, 0, 100), (0, 1, 50), (0, 2, 15), (1, 1, 200), (1, 2, 100)]
)
RECORDS = """accident,report,paid
2021-01-01,2021-12-31,100
2021-12-31,2022-01-01,50
2021-06-15,2023-03-01,15
2022-01-01,2022-01-01,200
2022-07-01,2023-12-30,100
2023-02-01,2023-05-01,300
"""


@pytest.fixture
def reserve(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text, flags, status=0):
        (tmp_path / "claims.csv").write_text(text)
        assert main(["reserve", "claims.csv", *flags.split()]) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if "--json" in flags else out

    return run


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (WIDE, "--origin year"),
        (LONG, "--origin year --development age --amount paid"),
        (STEPS, "--origin year --incremental"),
        (VALUED, "--origin year"),
        (VALUED_CELLS, "--origin year --development at --amount paid --incremental"),
        (RECORDS, "--origin accident --reported report --amount paid"),
    ],
)
def test_every_layout_gives_the_same_run_off(reserve, text, flags):
    summary = reserve(text, f"{flags} --json")
    assert [row["chain_ladder"] for row in summary["by_origin"]] == pytest.approx([0, 30, 195])
    assert [row["chain_ladder"] for row in summary["by_period"]] == pytest.approx([180, 45])
    assert summary["forecast"] == pytest.approx(225, rel=1e-3)
    assert summary["warnings"] == []


def test_the_run_off_is_printed_written_and_drawn(reserve, tmp_path):
    text = reserve(WIDE, "--origin year --out origins.csv --report page.html")
    assert "total 765 225 225" in " ".join(text.split())
    assert pd.read_csv("origins.csv").latest.tolist() == [165, 300, 300]
    assert (tmp_path / "page.html").read_text().count("<img") == 2


def test_a_falling_triangle_gets_the_chain_ladder_alone(reserve):
    summary = reserve(WIDE.replace("165", "135"), "--origin year --json")
    assert (summary["chain_ladder"], summary["forecast"]) == (pytest.approx(75), None)
    assert "Only the chain ladder" in summary["warnings"][0]


def test_open_claims_by_dates_match_the_library(reserve, tmp_path):
    generator = np.random.default_rng(0)
    age, days = generator.integers(1, 900, 400), generator.integers(1, 200, 400)
    settled, line = days <= age, generator.choice(["motor", "injury"], 400)
    amount = np.where(settled, days * np.where(line == "injury", 50.0, 10.0), 0.0)
    opened = np.datetime64("2023-12-31") - age
    claims = pd.DataFrame({"claim": [f"0{k}" for k in range(400)], "line": line, "opened": opened})
    claims = claims.assign(
        closed=pd.Series(opened + days).where(settled), cost=pd.Series(amount).where(settled)
    )
    flags = "--start opened --end closed --as-of 2023-12-31 --amount cost --id claim --resamples 20"
    summary = reserve(claims.to_csv(index=False), f"{flags} --json --out open.csv --report page.html")
    with pytest.warns(sf.SurvflowWarning, match="unusual"):
        y = sf.outcome(np.minimum(days, age), settled)
        expected = sf.reserving.open_claim_reserves(claims[["line"]], y, amount, resamples=20)
    written = pd.read_csv("open.csv", dtype={"claim": str})
    assert written.claim.tolist() == claims.claim[~settled].tolist()
    assert written.reserve.tolist() == pytest.approx(expected.claims.reserve.tolist())
    assert summary["payment_interval"] == pytest.approx(expected.payment_interval)
    assert (tmp_path / "page.html").read_text().count("<img") == 2


def test_paid_so_far_comes_from_its_own_column(reserve):
    text = "age,closed,cost,paid\n" + "5,yes,100,100\n" * 40 + "1,no,999,30\n1,no,,\n"
    summary = reserve(text, "--time age --event closed --amount cost --paid paid --json")
    assert [summary[key] for key in ("paid", "reserve", "ultimate")] == pytest.approx([30, 170, 200])


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (WIDE, "", "Give --amount"),
        (WIDE, "--origin year --seed 1", "--seed has no use"),
        (WIDE, "--origin year --report claims.csv", "would overwrite"),
        (WIDE + "Factor,1.5,1.1,\n", "--origin year", "names no origin period in row 5"),
        (WIDE.replace("36", "premium"), "--origin year", "'premium' has no development period"),
        (WIDE.replace("150", ""), "--origin year", "origin '2021' has no amount for development '24'"),
        (LONG, "--origin year", "give --development"),
        (LONG + "2022,1,5\n", "--origin year --development age --amount paid", "same origin in row 8"),
        (RECORDS, "--origin accident --reported report --as-of 2023-06-30", "after --as-of in row 6"),
        (RECORDS, "--origin report --reported accident", "is before 'report' in row 2"),
        ("t,e,a\n1,1,5\n2,1,\n", "--time t --event e --amount a", "'a' is missing in row 3"),
        ("t,e,a\n1,1,5\n2,0,\n", "--time t --event e --amount a --features t", "which is the outcome"),
    ],
)
def test_bad_input_is_named(reserve, text, flags, message):
    assert message in reserve(text, flags, status=2)
