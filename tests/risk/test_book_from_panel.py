"""The book is everything that is still owed, on panels with cures, workouts, gaps and late rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import main
from survflow.risk import Book, expected_credit_loss, read_book, stress

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")
MONTHS = pd.period_range("2022-01", periods=30, freq="M")
STATUSES = np.array(["current", "default", "prepaid", "written off"])
NAMES = {"subject": "loan", "period": "date", "age": "age", "cause": "status", "censored_value": "current"}


def simulate(seed, loans=400, gaps=0.02, late=0.1):
    """The reported rows, and each loan's last one."""
    rng = np.random.default_rng(seed)
    score, opened, state = rng.normal(size=loans), rng.integers(0, 20, loans), np.zeros(loans, int)
    balance, stops = (
        rng.integers(1000, 9000, loans),
        len(MONTHS) - (rng.random(loans) < late) * rng.integers(1, 4, loans),
    )
    rows = []
    for month, date in enumerate(MONTHS):
        live, draw = (state < 2) & (opened <= month) & (month < stops), rng.random(loans)
        from_current = np.select([draw < 0.015 * np.exp(-score / 2), draw > 0.99], [1, 2], 0)
        state = np.where(
            live, np.where(state == 0, from_current, np.select([draw < 0.1, draw > 0.9], [0, 3], 1)), state
        )
        shown = np.flatnonzero(live & ((rng.random(loans) > gaps) | (state > 0) | (month >= stops - 1)))
        columns = {"score": score, "age": month - opened + 1, "status": STATUSES[state], "balance": balance}
        rows.append(
            pd.DataFrame({"loan": shown, "date": str(date)} | {k: v[shown] for k, v in columns.items()})
        )
    rows = pd.concat(rows, ignore_index=True).sample(frac=1, random_state=seed)
    return rows, rows.sort_values("date").groupby("loan").tail(1).sort_values("loan")


@pytest.fixture(scope="module")
def history():
    return pd.DataFrame({"date": MONTHS.astype(str), "jobless": 5 + np.sin(np.arange(len(MONTHS)))})


@pytest.fixture(scope="module")
def model(history):
    return sf.io.read_panel(simulate(0)[0], **NAMES, features=["score"], macro=history).fit(
        sf.hazards.Weibull()
    )


def provisions(model, rows, **settings):
    return expected_credit_loss(model, read_book(rows, model, "balance", 0.4, term=60, **settings))


@pytest.mark.parametrize("seed", range(1, 9))
def test_the_balance_reconciles_and_a_default_never_lowers_the_provision(model, seed):
    rows, last = simulate(seed, late=seed % 4 / 10)
    result, owed = provisions(model, rows), last[last["status"].isin(["current", "default"])]
    loans, items = result.loans.sort_values("name"), result.book.reconciliation.set_index("item")
    assert list(loans["name"]) == list(owed["loan"])
    assert list(loans["stage"] == 3) == list(owed["status"] == "default")
    assert tuple(items.loc["read"]) == (len(last), last["balance"].sum()) == tuple(items[1:].sum())
    assert (
        items.filter(like="in the book", axis=0)["balance"].sum()
        == loans["exposure"].sum()
        == owed["balance"].sum()
    )
    ages = owed["age"] + (MONTHS[-1].ordinal - pd.PeriodIndex(owed["date"], freq="M").asi8)
    assert list(pd.Series(result.book.age, result.loans.index)[owed.index]) == list(ages)

    for count in (1, 20):
        failing = owed.query("status == 'current'").sample(count, random_state=seed)
        worse = provisions(
            model, rows.assign(status=rows["status"].mask(rows.index.isin(failing.index), "default"))
        )
        rise = 0.4 * failing["balance"].sum() - result.loans["provision"][failing.index].sum()
        assert rise > 0 and worse.loans["provision"].sum() == pytest.approx(loans["provision"].sum() + rise)


def test_a_few_early_rows_of_a_new_month_are_not_the_book(model):
    rows, last = simulate(1, late=0)
    early = last.query("status == 'current'")[:3].assign(date="2024-07", age=lambda rows: rows["age"] + 1)
    early = pd.concat([early, early[:1].assign(loan=999, age=1)])
    whole, found = provisions(model, rows), provisions(model, pd.concat([rows, early], ignore_index=True))
    assert found.book.today == "2024-06" and list(found.loans["provision"]) == list(whole.loans["provision"])
    assert found.book.left_out.query("name == 999")["reason"].item() == "first reported after the book's date"


def test_a_date_after_the_panels_end_is_not_passed_over(model):
    with pytest.warns(sf.SurvflowWarning, match="ends in 2024-06, before 2024-12"):
        provisions(model, simulate(1, late=0)[0], today="2024-12")


def test_loans_that_usually_just_stop_are_gone_and_far_more_of_them_are_refused(model):
    rows, last = simulate(2, loans=2000, late=0)
    silent, owed = rows[rows["status"] != "prepaid"], last.query("status in ['current', 'default']")["loan"]
    assert set(provisions(model, silent).loans["name"]) == set(owed)
    late = silent[~((silent["loan"] % 25 == 0) & (silent["date"] == "2024-06"))]
    with pytest.raises(sf.InputError, match=r"no row after 2024-05 .* carry_forward=1"):
        provisions(model, late)
    assert set(owed[owed.isin(late.query("date >= '2024-05'")["loan"])]) <= set(
        provisions(model, late, carry_forward=1).loans["name"]
    )


def cut_at_default(late):
    rows = simulate(3, loans=1000, late=late)[0].sort_values("date")
    ended = rows["status"] != "current"
    return rows[ended.groupby(rows["loan"]).cumsum() == ended]


def test_a_panel_cut_at_default_keeps_the_last_defaults_if_it_has_balances(model):
    rows = cut_at_default(late=0)
    today = rows.query("date == '2024-06'")["status"].value_counts()
    for book in (rows.copy(), rows.assign(balance=1000 - rows["age"])):  # interest only, and amortising
        before = provisions(model, book).loans
        assert (before["stage"] == 3).sum() == today["default"] and len(before) == today.drop("prepaid").sum()
        book.loc[book.query("date == '2024-06' and status == 'current'").index[0], "status"] = "default"
        assert provisions(model, book).loans["provision"].sum() > before["provision"].sum()
    rows = rows.assign(balance=1000)
    defaults = (rows["status"] == "default").sum()
    with pytest.warns(sf.SurvflowWarning, match=f"ends {defaults} loans in default, the latest in 2024-06"):
        assert len(provisions(model, rows).loans) == today["current"]
    for periods, kept in ((None, defaults), (0, today["default"])):
        book = read_book(rows, model, "balance", 0.4, keep_defaults=True, carry_forward=periods)
        assert np.sum(book.stage == 3) == kept


@pytest.mark.parametrize("periods", [None, 3])
@pytest.mark.parametrize("marked", [{"status": "default"}, {"stage": 3}])
def test_a_late_loan_in_default_stays_in_a_panel_that_is_cut_at_default(model, marked, periods):
    rows = cut_at_default(late=0.1).assign(stage=1)
    late = rows.groupby("loan").tail(1).query("date == '2024-05' and status == 'current'")[:3]
    rows.loc[late.index, list(marked)] = list(marked.values())
    book = read_book(rows, model, "balance", 0.4, stage="stage", carry_forward=periods)
    assert len(late) == 3 and list(book.stage[book.table.index.isin(late.index)]) == [3] * 3


def test_loans_that_are_not_reported_during_their_workout_are_still_owed(model):
    rows, last = simulate(5, loans=2000, late=0)
    rows = rows.sort_values("date")
    lasting = (rows["status"] == "default") & (rows.groupby("loan")["status"].shift() == "default")
    book = read_book(rows[~lasting], model, "balance", 0.4)
    assert set(book.table["loan"][book.stage == 3]) == set(last.query("status == 'default'")["loan"])
    # Where a write-off has no row, the silent have gone.
    with pytest.warns(sf.SurvflowWarning, match="loans in default, the latest in 2024-05"):
        book = read_book(rows[rows["status"] != "written off"], model, "balance", 0.4)
    assert np.sum(book.stage == 3) == np.sum(last["status"] == "default")


def test_a_status_that_the_model_never_met_is_read_from_what_follows_it_or_refused(model):
    rows = simulate(4)[0].sort_values("date")
    lasting = (rows["status"] == "default") & (rows.groupby("loan")["status"].shift() == "default")
    renamed = provisions(model, rows.assign(status=rows["status"].mask(lasting, "foreclosure")))
    pd.testing.assert_frame_equal(renamed.loans, provisions(model, rows).loans)
    with pytest.raises(sf.InputError, match=r"never met in row \d+ \('up to date'\)"):
        provisions(
            model,
            rows.assign(
                status=rows["status"].mask(
                    (rows["status"] == "current") & (rows["date"] > "2024"), "up to date"
                )
            ),
        )


def test_a_book_made_by_hand_gets_the_panels_year_ages_and_defaults(model):
    rows, last = simulate(1, late=0)
    wanted = provisions(model, rows)
    table = last[last["status"].isin(["current", "default"])].assign(jobless=wanted.book.table["jobless"])
    found = expected_credit_loss(model, Book(table, "balance", 0.4, term=60)).loans
    pd.testing.assert_series_equal(found["provision"], wanted.loans["provision"][found.index])
    with pytest.raises(sf.InputError, match="Read a panel with read_book"):
        expected_credit_loss(model, Book(rows, "balance", 0.4, term=60))


def test_a_stress_test_takes_a_default_as_certain(model):
    book = read_book(simulate(1)[0], model, "balance", 0.4, term=60, correlation=0.1)
    performing, scenario = book.stage != 3, sf.risk.Scenario("dearer", lgd=0.6)
    rest = Book(book.table[performing], "balance", 0.4, age=book.age[performing], term=60, correlation=0.1)
    whole, part = (stress(model, each, scenario, 12, levels=0.99, n=2000) for each in (book, rest))
    certain = book.table["balance"][~performing].sum() * np.array([0.4, 0.6])
    np.testing.assert_allclose(whole.summary["defaulted_loss"], certain)
    np.testing.assert_allclose(
        whole.summary[["expected_defaults", "capital"]],
        part.summary[["expected_defaults", "capital"]],
        rtol=1e-4,
    )
    np.testing.assert_allclose(whole.periods["expected_loss"], part.periods["expected_loss"], rtol=1e-3)
    assert whole.losses["dearer"].losses.min() >= certain[1] * (1 - 1e-6)


@pytest.fixture
def files(tmp_path, monkeypatch, history):
    monkeypatch.chdir(tmp_path)
    rows, last = simulate(0)
    rows.assign(term=" 60 months").to_csv("panel.csv", index=False)
    last.query("date == '2024-06' and status == 'current'").to_csv("list.csv", index=False)
    history.to_csv("history.csv", index=False)
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in NAMES.items()]
    assert (
        main(
            [
                "fit",
                "panel.csv",
                *flags,
                *["--features", "score", "--macro", "history.csv", "--model", "weibull", "--out", "m.sf"],
            ]
        )
        == 0
    )
    return rows


def test_the_commands_need_only_the_model_and_agree_with_python(files, model, capsys):
    Path("history.csv").unlink()
    command = (
        "ecl m.sf panel.csv --exposure balance --lgd 0.4 --term term --out ecl.csv --json --report r.html"
    )
    capsys.readouterr()
    assert main([*command.split(), "--left-out", "gone.csv"]) == 0
    summary, written = json.loads(capsys.readouterr().out), pd.read_csv("ecl.csv").set_index("name")
    assert summary["provision"] == pytest.approx(provisions(model, files).loans["provision"].sum())
    assert (
        summary["reconciliation"][0]["loans"]
        == files["loan"].nunique()
        == len(written) + len(pd.read_csv("gone.csv"))
    )
    page = Path("r.html").read_text("utf-8")
    for text in (
        "2022-01 to 2024-06",
        sf.load("m.sf").run_["data_sha256"],
        "Weibull",
        "have no row for",
        "Year 2",
    ):
        assert text in page
    assert main([*command.split(), "--year", "4"]) == 2 and "a year is 12 long" in capsys.readouterr().err

    assert main(["predict", "m.sf", "list.csv", "--times", "12", "--id", "loan", "--out", "p.csv"]) == 0
    assert (
        main(
            [
                "explain",
                "m.sf",
                "list.csv",
                "--time",
                "12",
                "--cause",
                "default",
                "--id",
                "loan",
                "--out",
                "e.csv",
            ]
        )
        == 0
    )
    for name, column in (("p.csv", "incidence_default_12"), ("e.csv", "risk")):
        found = pd.read_csv(name).set_index("loan")[column]
        np.testing.assert_allclose(found, written["twelve_month_pd"][found.index], rtol=2e-3)
    book = read_book("list.csv", model, "balance", 0.4)
    risk = sf.explain.contributions(model, book.table, 12, cause="default").risk
    np.testing.assert_allclose(risk, found, rtol=1e-6)


@pytest.mark.parametrize(
    ("command", "target"),
    [
        ("predict m.sf list.csv", "history.csv"),
        ("predict m.sf parts", "parts/year=1/a.parquet"),
        ("sample m.sf parts/**/*.parquet", "parts/year=1/a.parquet"),
        ("ecl m.sf list.csv --exposure 1 --lgd 1 --term 60 --scenarios a.csv,b.csv", "b.csv"),
    ],
)
def test_no_output_replaces_an_input(files, capsys, command, target):
    Path("parts/year=1").mkdir(parents=True)
    pd.read_csv("list.csv").to_parquet("parts/year=1/a.parquet")
    Path("b.csv").write_text("Date,jobless\n2024 Q3,6\n")
    before = Path(target).read_bytes()
    assert main([*command.split(), "--out", target]) == 2 and "would overwrite" in capsys.readouterr().err
    assert Path(target).read_bytes() == before
