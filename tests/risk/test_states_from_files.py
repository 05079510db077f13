"""The bank's job with states, from a panel as lenders keep it."""

import json

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import main
from survflow.hazards import Weibull

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")

STATES = np.array(["0", "30", "60", "default", "prepaid"])
COLUMNS = {"subject": "loan", "period": "date", "origination": "opened", "state": "status"}
FLAGS = " ".join(f"--{key} {name}" for key, name in COLUMNS.items())
MONTHS = pd.period_range("2020-01", periods=48, freq="M")


def matrix(risky, scarred=False):
    """A loan that has ever been late is `scarred`, and slips again three times as fast."""
    slip = 1 - 0.98 ** ((1 + risky) * (1 + 2 * scarred))
    rows = [[0, slip, 0, 0, 0.01], [0.45, 0, 0.3, 0, 0], [0.15, 0, 0, 0.5, 0], [0] * 5, [0] * 5]
    return rows + np.diag(1 - np.sum(rows, axis=1))


def with_scars(risky, scars):
    """The chain in which a current loan that was once late is a sixth state."""
    chain = np.pad(matrix(risky), (0, 1))
    chain[5, :5] = matrix(risky, scars)[0]
    chain[1:, [0, 5]] = chain[1:, [5, 0]]
    return chain


def simulate(loans, scars=False, seed=0, cycle=0.0):
    """A shuffled panel with gaps, a late servicer, and defaults that stay on it; and the truth today."""
    rng, parts = np.random.default_rng(seed), []
    state, risky, opened = np.zeros(loans, int), rng.integers(2, size=loans), rng.integers(-1, 12, loans)
    on = np.ones(loans, bool)
    for month, date in enumerate(MONTHS):
        shock = 1 + cycle * (-1) ** (month // 12)
        chances = np.array([with_scars((1 + one) * shock - 1, scars) for one in (0, 1)])[risky, state]
        # Evenly spread draws among like loans, so that a small panel has the truth's own rates.
        rank = np.argsort(np.lexsort((rng.random(loans), opened, risky, state)))
        draws = (rng.random() + rank * (np.sqrt(5) - 1) / 2) % 1
        moved = np.sum(np.cumsum(chances, axis=1) < draws[:, None], axis=1)
        state = np.where(opened < month, moved, state)
        lost = (rng.random(loans) < 0.005) & (state != 4) if month < 46 else False
        shown = on & (opened < month) & ~(lost | ((month == 47) & (np.arange(loans) % 50 == 0)))
        columns = {
            "loan": np.arange(loans),
            "date": str(date),
            "opened": opened,
            "risky": risky,
            "now": state,
        }
        parts.append(pd.DataFrame(columns)[shown])
        on &= state != 4
    rows = pd.concat(parts).assign(balance=1000)
    rows["opened"] = pd.period_range("2019-12", periods=13, freq="M").astype(str)[rows.opened + 1]
    rows["loan"], rows["status"] = "L" + rows.loan.astype(str), STATES[rows.now % 5]
    today = rows.groupby("loan").last().query("status != 'prepaid'")
    return rows.drop(columns="now").sample(frac=1, random_state=0, ignore_index=True), today


def true_pd(today, months, scars):
    chances = np.array([np.linalg.matrix_power(with_scars(one, scars), months)[:, 3] for one in (0, 1)])
    return pd.Series(chances[today.risky, today.now], today.index)


def run(command, capsys):
    status = main([*command.split(), "--json"])
    printed = capsys.readouterr()
    return json.loads(printed.out) if status == 0 else printed.err


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("states")
    rows, today = simulate(3000)
    rows.to_csv(folder / "panel.csv", index=False)
    fit = (
        f"fit {folder}/panel.csv {FLAGS} --features risky --until 2022-06 --model weibull --out {folder}/m.sf"
    )
    assert main(fit.split()) == 0
    return folder, rows, today


@pytest.fixture
def files(folder, monkeypatch):
    monkeypatch.chdir(folder[0])
    return folder[1:]


def test_each_row_moves_from_the_status_before_it():
    rows = pd.DataFrame(
        {
            "loan": list("aaaaabbbcc"),
            "date": [1, 2, 3, 5, 6, 2, 3, 4, 5, 6],
            "opened": [0] * 5 + [2] * 3 + [0] * 2,
            "status": [0, 1, 0, 1, 0, 0, 9, 9, 1, 1],
        }
    )
    y = sf.io.read_panel(rows[::-1], **COLUMNS).y[::-1]
    assert y[["subject", "entry", "state", "event", "cause"]].tolist() == [
        ("a", 0, 0, False, 0),
        ("a", 1, 0, True, 1),
        ("a", 2, 1, True, 0),
        ("a", 5, 1, True, 0),  # the row after the gap only gives this one its state
        ("b", 0, 0, True, 9),
        ("c", 5, 1, False, 0),
    ]


def test_subjects_that_start_in_several_states_are_given_no_first_move():
    rows = simulate(400)[0].query("date >= '2022-01'").assign(opened="2021-12")
    rows["status"] = rows.status.mask(rows.loan.str.endswith("1") & (rows.date == "2022-01"), "60")
    assert sf.io.read_panel(rows, **COLUMNS).y["entry"].min() == 1


def test_a_stray_row_after_a_prepayment_does_not_reopen_every_loan(files):
    rows = files[0]
    stray = rows.query("status == 'prepaid' and date == '2021-03'")[:1].assign(date="2021-04", status="0")
    with pytest.warns(sf.SurvflowWarning, match="Most histories end at 'prepaid'"):
        assert "prepaid" not in sf.io.read_panel(pd.concat([rows, stray]), **COLUMNS).y["state"]


@pytest.mark.parametrize("scars", [False, True])
def test_provisions_match_the_truth_in_each_stage(scars):
    rows, today = simulate(4000, scars)
    model = sf.io.read_panel(rows, **COLUMNS, features=["risky"]).fit(sf.MultiState(Weibull(), past=scars))
    book = sf.risk.read_book(rows, model, "balance", 0.4, arrears=[30, 60])
    result = sf.risk.expected_credit_loss(model, book, horizon=24)
    loans = result.loans.set_index("name")
    assert set(loans.index) == set(today.index) and book.reconciliation.loans[0] == 4000
    assert loans.stage.equals(
        today.status.map({"0": 1, "30": 2, "60": 2, "default": 3})[loans.index].astype(loans.stage.dtype)
    )
    truth = 400 * true_pd(today, 12, scars).where(today.status == "0", true_pd(today, 24, scars))
    np.testing.assert_allclose(result.stages.provision, truth.groupby(loans.stage).sum(), rtol=0.05)


def test_the_commands_start_each_loan_from_its_state(files, capsys):
    book = "m.sf panel.csv --exposure balance --lgd 0.4 --arrears 30"
    found = run(f"ecl {book} --horizon 24 --cause 60,default --out loans.csv --report ecl.html", capsys)
    counts = files[1].status.value_counts()
    assert [stage["loans"] for stage in found["stages"]] == [
        counts["0"],
        counts["30"],
        counts[["60", "default"]].sum(),
    ]
    stressed = run(f"stress {book} --horizons 12 --n 500 --levels 0.9", capsys)["losses"][0]
    expected = true_pd(files[1].query("status != 'default'"), 12, False).sum()
    assert stressed["expected_defaults"] == pytest.approx(expected, rel=0.1)
    files[1].reset_index().drop(columns="now").query("date == '2023-12'").to_csv("today.csv", index=False)
    listed = pd.read_csv("today.csv")
    listed.drop(columns="date").to_csv("today.csv", index=False)
    run(
        "ecl m.sf today.csv --exposure balance --lgd 0.4 --arrears 30 --horizon 24 --cause 60,default "
        "--today 2023-12 --out listed.csv",
        capsys,
    )
    whole = pd.read_csv("loans.csv", index_col="name").provision
    np.testing.assert_allclose(pd.read_csv("listed.csv").provision, whole[listed.loan])


def test_predict_and_sample_go_on_from_each_loans_last_row(files, capsys):
    found = pd.DataFrame(run("predict m.sf panel.csv --times 12 --mean 12", capsys)["table"]).set_index(
        "loan"
    )
    today = files[1]
    assert len(found) == 3000 and found.state_today[today.index].equals(today.status)
    by_state = [
        one.groupby(today.status).mean() for one in (found.incidence_default_12, true_pd(today, 12, False))
    ]
    np.testing.assert_allclose(*by_state, rtol=0.1)
    np.testing.assert_allclose(found.filter(like="mean_").sum(axis=1), 12)
    pd.DataFrame({"risky": [0, 1]}).to_csv("new.csv", index=False)
    new = pd.DataFrame(run("predict m.sf new.csv --state 30 --age 5 --times 6", capsys)["table"])
    stays = pd.DataFrame(run("sample m.sf new.csv --state 30 --age 5 --horizon 6 --n 3000", capsys)["table"])
    np.testing.assert_allclose(
        (stays.entered == "default").groupby(stays.row).sum() / 3000, new.in_default_6, atol=0.035
    )


def test_the_backtest_passes_a_right_model_and_fails_a_shifted_panel(files, capsys):
    found = run("backtest m.sf panel.csv --report roll.html --out roll.csv", capsys)
    assert found["passed"] and set(found["tests"]) == {"total", "period", "drift", "cohort"}
    assert found["scores"][0]["gap_upper"] < 0
    rows = files[0].sort_values("date")
    before = rows.groupby("loan")[["status", "date"]].shift()
    running = pd.PeriodIndex(before.date, freq="M") + 1 == pd.PeriodIndex(rows.date, freq="M")
    cures = running & (before.status == "30") & (rows.status == "0") & (rows.date > "2022-06")
    moves = pd.DataFrame(found["moves"]).set_index(["origin", "destination"])
    assert moves.observed["30"]["0"] == cures.sum()
    assert moves.challenger_expected["30"]["0"] / moves.at_risk["30"]["0"] == pytest.approx(0.45, rel=0.05)
    assert run("backtest m.sf panel.csv --since 2020-01", capsys)["in_sample"]
    model = sf.load("m.sf")
    later = sf.io.read_panel(simulate(3000, scars=True)[0], model=model)
    assert not sf.metrics.backtest(model, later.X, later.y, later.period).passed


def test_one_move_that_training_never_saw_fails_no_backtest_but_many_do(files):
    model, rows = sf.load("m.sf"), files[0].sort_values("date")
    current = rows.status.eq("0") & rows.groupby("loan").status.shift().eq("0") & rows.date.eq("2023-12")
    for count, passes in ((1, True), (20, False)):
        odd = rows.assign(status=rows.status.mask(current & (current.cumsum() <= count), "60"))
        later = sf.io.read_panel(odd, model=model)
        found = sf.metrics.backtest(model, later.X, later.y, later.period)
        assert (found.passed, found.moves.observed["0"]["60"]) == (passes, count)


def test_the_backtest_reads_the_past_from_before_the_cut_off():
    rows = simulate(1500, scars=True)[0]
    model = sf.io.read_panel(rows, **COLUMNS, features=["risky"], until="2022-12").fit(
        sf.MultiState(Weibull(), past=True)
    )
    later, whole = sf.io.read_panel(rows, model=model), sf.io.read_panel(rows, model=model, since="2020-01")
    with pytest.raises(sf.InputError, match="past=panel"):
        sf.metrics.backtest(model, later.X, later.y, later.period)
    found = sf.metrics.backtest(model, later.X, later.y, later.period, past=later.past)
    scored = model.log_likelihood(whole.X, whole.y)[
        (whole.period > "2022-12") & (whole.y["state"] != "default")
    ]
    assert found.scores.model["log_loss"] == pytest.approx(-scored.mean())


def test_a_covariate_that_foretells_arrears_cannot_be_frozen():
    rows = simulate(1500)[0].sort_values("date")
    rows["alert"] = (rows.status == "30") | (np.random.default_rng(0).random(len(rows)) < 0.01)
    model = sf.io.read_panel(rows, **COLUMNS, features=["risky", "alert"]).fit(
        sf.MultiState(Weibull(alpha=1))
    )
    with pytest.raises(sf.InputError, match="'alert' cannot stay as it is"):
        sf.risk.expected_credit_loss(model, sf.risk.read_book(rows, model, "balance", 0.4), horizon=12)


def test_a_cycle_that_the_model_cannot_see_is_left_as_correlation():
    def correlation(cycle):
        panel = sf.io.read_panel(
            simulate(3000, cycle=cycle)[0].query("date > '2020-12'"), **COLUMNS, features=["risky"]
        )
        return panel.fit(sf.MultiState(Weibull())).panel_.unexplained_correlation("default")

    assert correlation(0.0) < 0.005 and 0.03 < correlation(0.5) < 0.15


def test_a_direct_write_off_is_a_default_and_a_foreclosure_must_be_named(files):
    rows = files[0].sort_values("date")
    before = rows.groupby("loan").status.shift()
    months = (rows.status == "default").groupby(rows.loan).cumsum()
    gone = np.where(rows.loan.str.endswith("7"), 1, 6)
    rows["status"] = rows.status.mask(months > 2, "foreclosure").mask(months == gone, "written off")
    rows = rows[(months <= gone) & ~((before == "default") & (months == 0))]
    model = sf.io.read_panel(rows, **COLUMNS, features=["risky"]).fit(sf.MultiState(Weibull()))
    with pytest.raises(sf.InputError, match="only follows a default"):
        sf.risk.expected_credit_loss(model, sf.risk.read_book(rows, model, "balance", 0.4), horizon=12)
    book = sf.risk.read_book(rows, model, "balance", 0.4, cause=["default", "foreclosure"])
    assert set(book.left_out.reason) == {"closed: prepaid", "closed: written off"}
    loans = sf.risk.expected_credit_loss(model, book, horizon=12).loans
    process = model.predict_process(book.table, state=book.state, age=book.age)
    passage = process.incidence([12], ["default", "foreclosure", "written off"])[:, 0]
    np.testing.assert_allclose(loans.twelve_month_pd, passage, 1e-6)


def test_a_loan_that_stays_on_past_the_state_of_default_is_still_owed(files):
    book = sf.risk.read_book(files[0], sf.load("m.sf"), "balance", 0.4, cause="60")
    assert np.sum(book.stage == 3) == files[1].status.isin(["60", "default"]).sum()


def test_a_table_of_stays_gives_what_python_does(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stays = pd.DataFrame(
        {
            "id": list("AABCCD"),
            "start": [0, 2, 0, 0, 2, 0],
            "stop": [2, 5, 3, 2, 4, 6],
            "from": ["well", "ill", "Well ", "well", "ill", "well"],
            "to": ["ill", "dead", "censor", "Ill", "censor", "dead"],
            "w": [1, 1, 2, 1, 1, 1],
        }
    )
    stays.to_csv("stays.csv", index=False)
    fit = "fit stays.csv --subject id --entry start --time stop --state from --cause to --weight w"
    fit += " --model aalen-johansen --out m.sf"
    assert run(fit, capsys)["states"] == ["well", "ill", "dead"]
    np.testing.assert_allclose(
        sf.load("m.sf").predict_process(state="well").occupation([2])[0, 0], [0.6, 0.4, 0]
    )
    found = run("predict m.sf stays.csv --times 3", capsys)["table"]
    assert [(row["id"], row["in_dead_3"]) for row in found] == [("A", 1), ("B", 1), ("C", 1), ("D", 1)]
    assert "Subject 'D' moves from 'well' to 'dead'" in run(f"{fit} --moves well>ill,ill>dead", capsys)
    stays.assign(start=[0, 1, 0, 0, 2, 0]).to_csv("stays.csv", index=False)
    assert "Subject 'A' has rows that overlap in time in row 3" in run(fit, capsys)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("evaluate m.sf panel.csv", "holds a model of states"),
        ("explain m.sf panel.csv", "holds a model of states"),
        (f"compare panel.csv {FLAGS} --by risky", "through states"),
        (f"tail panel.csv {FLAGS}", "through states"),
        (f"select panel.csv {FLAGS}", "through states"),
        (f"fit panel.csv {FLAGS} --model cox --checkpoint c --out n.sf", "has no checkpoints"),
        (f"fit panel.csv {FLAGS} --censored-value 0 --out n.sf", "--censored-value has no use"),
        ("fit panel.csv --time a --event b --past --out n.sf", "--past has no use without --state"),
        ("sample m.sf panel.csv", "Give --horizon"),
    ],
)
def test_what_does_not_suit_states_is_refused(files, capsys, command, message):
    assert message in run(command, capsys)
