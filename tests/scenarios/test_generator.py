"""Paths of the economy, against a vector autoregression whose law is known."""

import json

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import main
from survflow.risk import ScenarioGenerator, ScenarioPaths

A = np.array([[0.7, 0.2], [-0.3, 0.5]])
ROOT = np.array([[1.0, 0.0], [0.5, 0.8]])


def gaussian(periods, seed=0):
    values = np.zeros((periods, 2))
    for t, shock in enumerate(np.random.default_rng(seed).normal(size=(periods, 2)) @ ROOT.T):
        values[t] = A @ values[t - 1] + shock
    return pd.DataFrame({"Period": np.arange(periods), "a": values[:, 0], "b": values[:, 1]})


def economy(seed=0):
    rng = np.random.default_rng(seed)
    slump, policy = (pd.Series(own).ewm(alpha=0.08, adjust=False).mean() for own in rng.normal(size=(2, 140)))
    return pd.DataFrame(
        {
            "Scenario Name": "Actual",
            "Date": pd.period_range("1989Q1", periods=140, freq="Q").astype(str),
            "Unemployment": 5.5 * np.exp(slump),
            "Growth": 2 - 20 * slump.diff().fillna(0) + rng.normal(size=140),
            "Bill rate": np.maximum(np.linspace(6, -1, 140) + 4 * policy, 0.0),
            "Prices": 100 * np.exp(np.cumsum(0.012 - 0.02 * slump + 0.005 * rng.normal(size=140))),
        }
    )


HISTORY = economy()


@pytest.fixture(scope="module")
def generator():
    return ScenarioGenerator(random_state=0).fit(HISTORY)


@pytest.mark.parametrize("given", [{}, {"a": [3.0, None, 4.0], "b": [None, -2.0]}], ids=["free", "given"])
def test_paths_have_the_closed_form_of_a_gaussian_autoregression(given):
    history = gaussian(6000)
    powers = [np.linalg.matrix_power(A, k) for k in range(5)]
    mean = np.concatenate([power @ history[["a", "b"]].to_numpy()[-1] for power in powers[1:]])
    loads = np.block([[powers[t - s] @ ROOT * (s <= t) for s in range(4)] for t in range(4)])
    covariance = loads @ loads.T
    if given:
        gain = covariance[:, [0, 4, 3]] @ np.linalg.inv(covariance[np.ix_([0, 4, 3], [0, 4, 3])])
        mean, covariance = (
            mean + gain @ ([3, 4, -2] - mean[[0, 4, 3]]),
            covariance - gain @ covariance[[0, 4, 3]],
        )
    drawn = ScenarioGenerator().fit(history).sample(20_000, 4, given=given).values.reshape(-1, 8)
    # The fit's own error is about 0.02 for each unit that a path lies from 0.
    np.testing.assert_allclose(drawn.mean(axis=0), mean, atol=0.25)
    np.testing.assert_allclose(np.cov(drawn.T), covariance, rtol=0.12, atol=0.12)


def test_intervals_from_short_histories_cover_the_future():
    inside = []
    for seed in range(25):
        table = gaussian(68, seed)
        low, high = np.quantile(
            ScenarioGenerator().fit(table[:60]).sample(200, 8).values, [0.05, 0.95], axis=0
        )
        inside.append((low <= table[["a", "b"]][60:]) & (table[["a", "b"]][60:] <= high))
    assert 0.85 < np.mean(inside) < 0.99


def test_each_series_stays_possible(generator):
    paths = generator.sample(2000, 40)
    kinds = [kind.split()[0] for kind in generator.transforms_.values()]
    assert kinds[0] in ("log", "floor") and kinds[1:] == ["level", "floor", "growth"]
    assert paths.columns == list(HISTORY.columns[2:]) and paths.dates[0] == "2024Q1"
    unemployment, growth, rate, prices = np.moveaxis(paths.values, 2, 0)
    assert unemployment.min() > 0 and unemployment.max() < 30 and rate.min() > -0.5 and growth.min() < 0
    assert np.median(prices[:, -1]) > 1.2 * HISTORY.Prices.iloc[-1]


def test_one_series_is_enough():
    paths = ScenarioGenerator().fit(gaussian(400)[["Period", "a"]]).sample(2000, 1)
    assert paths.values.std() == pytest.approx(1, abs=0.25)


def test_one_wild_year_does_not_come_back_as_an_ordinary_one(generator):
    wild = HISTORY.copy()
    wild.loc[124:126, "Unemployment"] *= [3.5, 2.2, 1.5]
    wild.loc[124:125, "Growth"] = [-30, 35]
    peaks = [
        np.quantile(own.sample(2000, 12).values[:, :, 0].max(axis=1), 0.99)
        for own in (generator, ScenarioGenerator().fit(wild))
    ]
    assert peaks[1] < 1.5 * peaks[0]


def test_a_series_that_starts_late_moves_with_the_others():
    late = HISTORY.assign(Growth=HISTORY.Growth.where(HISTORY.index >= 80))
    paths = ScenarioGenerator(random_state=0).fit(late).sample(2000, 1).values[:, 0]
    assert np.corrcoef(paths[:, 0], paths[:, 1])[0, 1] < -0.6


def test_a_table_is_followed_and_extended(generator):
    today = HISTORY.iloc[-1]
    table = pd.DataFrame(
        {"Date": ["2024 Q1", "2024 Q2"], "prices": today.Prices * np.array([0.98, 0.95]), "Other": 1}
    )
    free, given = generator.sample(500, 4), generator.sample(500, 4, given=table)
    np.testing.assert_array_equal(given.values[:, :2, 3], np.tile(table.prices, (500, 1)))
    assert np.median(given.values[:, 2, 3]) == pytest.approx(0.95 * today.Prices, rel=0.04)
    assert given.values[:, 2, 0].mean() > free.values[:, 2, 0].mean()
    severity = free.severity(table)
    assert severity.direction["Prices"] == "down" and severity.share.max() < 0.01
    typical = (
        free[0]
        .to_frame()
        .drop(columns="Path")
        .assign(**dict(zip(free.columns, free.values.mean(axis=0).T, strict=True)))
    )
    assert free.severity(typical).share.min() > 0.3


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (HISTORY[-20:], "'Unemployment' has 20 periods"),
        (HISTORY.drop(index=5), "'Unemployment' has no value for '1990Q2'"),
        (HISTORY.assign(Growth=HISTORY.Growth[:-1]), "'Growth' has no value for '2023Q4'"),
        (HISTORY.assign(Target=2.0), "'Target' is constant"),
        (HISTORY.assign(Growth=HISTORY.Growth.astype(str).mask(HISTORY.index == 3, "flat")), "Growth"),
        (
            HISTORY.assign(**{"Scenario Name": np.where(HISTORY.index < 130, "Actual", "Adverse")}),
            "Keep the rows of one",
        ),
    ],
)
def test_a_history_that_cannot_serve_names_the_series(table, message):
    with pytest.raises(sf.InputError, match=message):
        ScenarioGenerator().fit(table)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"Unemployment": [-1]}, "'Unemployment' cannot be -1 in 2024Q1"),
        ({"Unemployment": [0.07]}, "'Unemployment' cannot be 0.07"),
        ({"Growth": [1, 500]}, "'Growth' cannot be 500 in 2024Q2"),
        ({"Growth": [1] * 5}, "'Growth' is given for 5 periods"),
        ({"Grwth": [1]}, "Did you mean 'Growth'"),
        (HISTORY[-3:], "The table ends in 2023Q4"),
    ],
)
def test_a_condition_that_cannot_be_met_names_the_series(generator, given, message):
    with pytest.raises(sf.InputError, match=message):
        generator.sample(10, 4, given=given)


def test_the_command_writes_the_paths_that_python_draws(generator, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    HISTORY.sample(frac=1, random_state=0).to_csv("history.csv", index=False)
    expected = generator.sample(20, 5, given={"Unemployment": [6, None, 8], "Growth": [-1]})
    expected[0].to_frame().drop(columns="Path").to_csv("table.csv", index=False)
    flags = ["--n", "20", "--periods", "5", "--given", "Unemployment=6,,8", "--given", "Growth=-1", "--json"]
    assert main(["scenarios", "history.csv", *flags, "--save", "economy.sf", "--compare", "table.csv"]) == 0
    assert json.loads(capsys.readouterr().out)["severity"][-1]["series"] == "together"
    assert main(["scenarios", "economy.sf", *flags, "--out", "paths.parquet"]) == 0
    for name in ("paths.csv", "paths.parquet"):
        paths = ScenarioPaths.read(name)
        np.testing.assert_allclose(paths.values, expected.values, rtol=1e-6)
        pd.testing.assert_frame_equal(paths.history, expected.history)


def test_no_series_vanishes_for_being_mostly_empty(tmp_path):
    late = HISTORY.assign(Prices=HISTORY.Prices.astype(object).where(HISTORY.index >= 100, "."))
    late.to_csv(tmp_path / "late.csv", index=False)
    assert ScenarioGenerator().fit(tmp_path / "late.csv").transforms_["Prices"] == "growth"
    HISTORY.assign(Prices=HISTORY.Prices.where(HISTORY.index % 4 == 3)).to_csv(
        tmp_path / "rare.csv", index=False
    )
    with pytest.raises(sf.InputError, match="'Prices' has no value for '1990Q1'"):
        ScenarioGenerator().fit(tmp_path / "rare.csv")


def test_counters_and_flags_are_no_series(generator):
    marked = HISTORY.assign(n=HISTORY.index, Year=1989 + HISTORY.index // 4, Slump=1 * (HISTORY.Growth < 0))
    with pytest.warns(sf.SurvflowWarning, match="not series: 'n', 'Year', 'Slump'"):
        found = ScenarioGenerator(random_state=0).fit(marked)
    np.testing.assert_allclose(found.sample(5, 4).values, generator.sample(5, 4).values)
    assert ScenarioGenerator(["Growth", "growth"]).fit(HISTORY).sample(1, 1).columns == ["Growth"]


def test_a_rate_that_rests_below_zero_keeps_a_floor():
    rate = np.maximum(HISTORY["Bill rate"] / 2 - 1, -0.75)
    assert rate.min() < -0.5 * rate.std()
    assert ScenarioGenerator(["Rate"]).fit(HISTORY.assign(Rate=rate)).sample(500, 40).values.min() > -1


@pytest.mark.parametrize("signed", [False, True])
def test_a_condition_is_put_on_its_series_scale(signed):
    history = HISTORY.assign(Growth=HISTORY.Growth.map("{:.2f}%".format)) if signed else HISTORY
    generator = ScenarioGenerator(["Growth"]).fit(history)
    tables = [pd.DataFrame({"Date": ["2024Q1", "2024Q2"], "Growth": own}) for own in (["-3%", "1%"], [-3, 1])]
    for given in ({"Growth": ["-3%", "1%"]}, *tables):
        np.testing.assert_allclose(generator.sample(1, 2, given=given).values.ravel() * 100**signed, [-3, 1])


def test_conditions_that_contradict_each_other_are_refused():
    generator = ScenarioGenerator(random_state=0).fit(HISTORY.assign(Again=HISTORY.Growth))
    with pytest.raises(sf.InputError, match="'Growth', 'Again' cannot all be met"):
        generator.sample(20, 2, given={"Growth": 4, "Again": -2, "Unemployment": 6})
