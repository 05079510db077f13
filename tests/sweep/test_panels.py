"""Sweeps out of time, on panels with and without states; and flows as one population."""

import json

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import main
from survflow.flow import _together
from survflow.sweep import CrossValidation, Trials, search
from survflow.sweep._trials import Task

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")

COLUMNS = {"subject": "loan", "period": "date", "origination": "opened"}


@pytest.fixture(scope="module")
def rows():
    rng, parts = np.random.default_rng(0), []
    book = pd.DataFrame({"loan": range(300), "x": rng.normal(size=300), "status": "current"})
    book["opened"] = rng.choice(["2019-06", "2019-09", "2019-12"], 300)
    for date in pd.period_range("2020-01", periods=12, freq="M"):
        draw, late = rng.random(len(book)), book["status"] == "late"
        moves = [draw > 0.95, late & (draw < 0.3), draw < 0.08 * np.exp(book["x"] / 2) + 0.5 * late]
        book = book.assign(status=np.select(moves, ["prepaid", "default", "late"], "current"), date=str(date))
        parts.append(book)
        book = book[book["status"].isin(["current", "late"])]
    rows = pd.concat(parts).sample(frac=1, random_state=0, ignore_index=True)
    return rows.assign(end=rows["status"].where(rows["status"].isin(["prepaid", "default"])))


def read(rows, **outcome):
    panel = sf.io.read_panel(rows, features=["x"], **COLUMNS, **outcome)
    period = np.asarray(panel.period.astype(str))
    ends = [("2020-06", "2020-09"), ("2020-09", "2020-12")]
    return panel, [(period <= end, (period > end) & (period <= last)) for end, last in ends]


def command(rows, flags, folder, capsys):
    rows.to_csv(folder / "panel.csv", index=False)
    flags += "".join(f" --{key} {name}" for key, name in COLUMNS.items())
    words = f"sweep {folder}/panel.csv --features x --refit-at 2020-09,2020-06-30 --out {folder}/run {flags}"
    assert main([*words.split(), "--space", "alpha=[0,1e6]", "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_one_cause_is_scored_out_of_time_by_its_chance_in_each_period(rows, tmp_path, capsys):
    found = command(rows, "--cause end --model cox --score-cause default", tmp_path, capsys)
    (panel, folds), expected = read(rows, cause="end"), []
    for train, test in folds:
        curves = sf.hazards.Cox().fit(panel.X[train], panel.y[train]).predict_distribution(panel.X[test])
        start, stop = (panel.y[name][test, None] for name in ("entry", "time"))
        chance = (curves.incidence(stop, "default") - curves.incidence(start, "default")) / curves.survival(
            start
        )
        expected.append(np.mean((chance[:, 0] - (panel.y["cause"][test] == "default")) ** 2))
    first = json.loads(
        (tmp_path / "run/log.jsonl").read_text().splitlines()[1 + (found["best"]["trial"] != 1)]
    )
    assert found["metric"] == "brier" and first["scores"] == pytest.approx(expected, rel=1e-5)
    again = search(sf.hazards.Cox(), panel.X, panel.y, {"alpha": [0, 1e6]}, folds=folds, cause="default")
    assert again.score == pytest.approx(found["best"]["score"])
    lacking = [(folds[0][0] & (panel.y["cause"] != "default"), folds[0][1])]
    with pytest.raises(sf.InputError, match="training rows of fold 1 have no 'default'"):
        search(sf.hazards.Cox(), panel.X, panel.y, {"alpha": [0]}, folds=lacking, cause="default")
    with pytest.raises(sf.InputError, match="one period ahead"):
        search(sf.hazards.Cox(), panel.X, panel.y, {"alpha": [0]}, metric="brier", times=[3])


def test_states_are_scored_with_the_past_that_the_training_rows_hold(rows, tmp_path, capsys):
    found = command(rows, "--state status --model weibull --past", tmp_path, capsys)
    (panel, folds), alpha = read(rows, state="status"), found["best"]["settings"]["alpha"]
    model = sf.MultiState(sf.hazards.Weibull(alpha=alpha), past=True)
    expected = [
        model.fit(panel.X[train], panel.y[train]).log_likelihood(panel.X, panel.y)[test].mean()
        for train, test in folds
    ]
    assert found["metric"] == "log_likelihood" and found["best"]["scores"] == pytest.approx(
        expected, rel=1e-5
    )
    assert sf.load(tmp_path / "run/best.sf").model.alpha == alpha


def test_a_state_is_scored_by_the_chance_of_entering_it(rows):
    """Aalen-Johansen's is the share of the training rows of that age and state that did."""
    panel, train = read(rows, state="status")[0], rows["loan"].to_numpy() % 2 == 0
    train, table = train[panel.X.index], pd.DataFrame(panel.y).eval("hit = cause == 'default'")
    rates = table[train].groupby(["state", "time"])["hit"].mean().rename("rate")
    test = table[~train].join(rates, on=["state", "time"]).fillna(0)
    model = sf.MultiState(sf.censoring.AalenJohansen())
    found = search(model, None, panel.y, {"clock": ["auto"]}, folds=[(train, ~train)], cause="default")
    assert found.score == pytest.approx(np.mean((test["rate"] - test["hit"]) ** 2), rel=1e-5)


@pytest.fixture
def populations(monkeypatch):
    """Room for every fit, as on a card. It collects the fits that were trained in one call."""
    calls, train = [], _together.train
    card = type("Card", (), {"memory_stats": lambda: {"bytes_limit": np.inf}})
    monkeypatch.setattr(_together, "local_devices", lambda: [card])
    monkeypatch.setattr(_together, "train", lambda fits: calls.append(fits) or train(fits))
    return calls


def test_a_population_prunes_one_trial_and_leaves_the_others_as_they_would_be(rows, populations):
    panel, folds = read(rows, state="status")

    def build(settings):
        flow = sf.FlowSurvival(members=1, hidden=(), max_steps=100, patience=999, random_state=0)
        return sf.MultiState(flow.set_params(**settings))

    lengths = iter([25, 100, 100, 100, 100, 100, 100, 100])  # so that the first fold of the first ends early
    validation = CrossValidation(build({}), panel.X, panel.y, None, folds=[folds[0]] * 2)
    trials = Trials(validation, lambda settings: build({"max_steps": next(lengths)} | settings))
    tasks = [Task(0, {}, medians=[0.0]), Task(1, {"learning_rate": -1}), Task(2, {})]
    reports = {report.task.number: report for report in trials.run(tasks)}
    assert [reports[number].state for number in range(3)] == ["pruned", "failed", "complete"]
    (fits,) = populations
    assert len({fit.shape for fit in fits}) == 1
    assert [fit.run.step < 100 for fit in fits] == [True, False, True, False]
    alone = build({}).fit(panel.X[folds[0][0]], panel.y[folds[0][0]])
    assert reports[2].scores == pytest.approx([validation.score(alone, 0)] * 2, rel=1e-4)


def test_a_back_tests_refits_are_one_population(rows, populations, monkeypatch):
    """Here they end at once, and the last one first."""
    monkeypatch.setattr(_together, "train", lambda fits: populations.append(fits) or fits[::-1])
    panel = read(rows, cause="end")[0]
    flow = sf.FlowSurvival(members=1, hidden=(), max_steps=25, random_state=0)
    found = sf.metrics.backtest(flow, panel.X, panel.y, panel.period, refit_at=["2020-09", "2020-06"])
    assert [len({fit.shape for fit in fits}) for fits in populations if len(fits) == 2] == [1]
    assert found.periods["fitted_until"].tolist() == ["2020-06"] * 3 + ["2020-09"] * 3
