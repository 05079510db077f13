import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.risk import Book, Scenario, read_scenarios, stress

HEAD = "Scenario Name,Date,Unemployment rate,House Price Index (Level)\n"
PAST = HEAD + "Actual,2023-06-30,3,190\nActual,2023-09-30,3.5,195\nActual,2023-12-31,4,200\n"
ADVERSE = HEAD + "Adverse,2024 Q1,6,160\nAdverse,2024 Q2,8,100\nAdverse,2024 Q3,7,125\n"
PRICES = "House Price Index (Level)"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "past.csv").write_text(PAST)
    (tmp_path / "adverse.csv").write_text(ADVERSE)
    (tmp_path / "base.csv").write_text(
        ADVERSE.replace("Adverse", "Supervisory Baseline").replace(",8,", ",5,")
    )


def test_columns_drive_covariates_as_levels_changes_and_growth():
    columns = {
        "unemployment RATE": [
            "u",
            {"change": "local", "multiplier": 0.01},
            {"level": "before", "lag_months": 6},
        ],
        PRICES: [{"growth": "value"}, {"inverse_growth": "ltv"}, {"inverse_growth": "lgd", "today": 100}],
    }
    (found,) = read_scenarios("adverse.csv", columns, history="past.csv")
    assert (found.name, found.times, found.year) == ("Adverse", (0, 3, 6, 9, 12), 12)
    assert found.set == {"u": [6, 8, 7, 7, 7], "before": [3.5, 4, 6, 8, 7]}
    assert found.shift["local"][:3] == pytest.approx([0.02, 0.04, 0.03])
    assert found.scale["value"][:3] == [0.8, 0.5, 0.625] and found.scale["ltv"][:3] == [1.25, 2, 1.6]
    assert found.lgd_scale[:3] == [0.625, 1, 0.8]
    assert read_scenarios(["past.csv", "adverse.csv"], columns) == [found]


def test_a_lag_of_a_month_and_a_later_today_move_the_steps():
    (lagged,) = read_scenarios(
        ["past.csv", "adverse.csv"], {"Unemployment rate": {"level": "u", "lag_months": 1}}
    )
    assert (lagged.times, lagged.set["u"]) == ((0, 1, 4, 7), [4, 6, 8, 7])
    (later,) = read_scenarios("adverse.csv", {"u": "Unemployment rate"}, today="2024-04-30")
    assert (later.times, later.set["u"]) == ((0, 2), [8, 7])
    (replayed,) = read_scenarios("past.csv", {PRICES: {"change": "p"}}, today="2023Q2")
    assert replayed.shift["p"] == [5, 10]


@pytest.mark.parametrize(
    ("dates", "times"),
    [
        ({"Date": ["2024-07-01", "2024-04-01", "2024-01-01"]}, (0, 3, 6)),
        ({"Date": pd.period_range("2024-01", periods=3, freq="M")[::-1]}, (0, 1, 2)),
        ({"Year": [2026, 2025, 2024]}, (0, 12, 24)),
        ({"Quarter": [3, 2, 1]}, (0, 3, 6)),
    ],
)
def test_the_period_comes_from_the_dates(dates, times):
    (found,) = read_scenarios(pd.DataFrame({**dates, "u": [3, 2, 1], "Weight": 1}), ["u"])
    assert (found.times, found.set["u"], found.weight) == (times, [1, 2, 3], 1)


@pytest.mark.filterwarnings("ignore::survflow.ExtrapolationWarning")
def test_a_table_can_be_the_baseline_and_supply_a_covariate(weibull, loans):
    columns = {"Unemployment rate": "jobless"}
    tables = read_scenarios(["adverse.csv", "base.csv"], columns, weights=[0.2, 0.8], reversion_years=np.inf)
    book = Book(loans.drop(columns="jobless"), "balance", 0.5, age="age", year=12, correlation=0.1)
    test = stress(weibull, book, tables, 12, levels=0.99, n=2000)
    assert test.summary[["scenario", "weight"]].to_numpy().tolist() == [
        ["Supervisory Baseline", 0.8],
        ["Adverse", 0.2],
    ]
    by_hand = Scenario("by hand", times=[0, 3, 6], set={"jobless": [6, 8, 7]}, baseline=True)
    wanted = stress(weibull, book, by_hand, 12, levels=0.99, n=2000).losses["by hand"]
    np.testing.assert_array_equal(test.losses["Adverse"].losses, wanted.losses)
    with pytest.raises(sf.InputError, match="lacks the column 'jobless'"):
        stress(weibull, book, Scenario("no baseline", set={"jobless": 5}), 12)
    with pytest.raises(sf.InputError, match="Its dates need year"):
        stress(weibull, Book(loans, "balance", 0.5), tables, 12)


def test_tables_of_different_years_are_told_apart(tmp_path):
    (tmp_path / "next.csv").write_text(ADVERSE.replace("2024", "2025"))
    with pytest.warns(sf.SurvflowWarning, match="Each is taken to start today"):
        found = read_scenarios(["adverse.csv", "next.csv"], ["Unemployment rate"])
    assert [each.name for each in found] == ["Adverse from 2024Q1", "Adverse from 2025Q1"]


@pytest.mark.parametrize(
    ("old", "new", "settings", "message"),
    [
        ("2024 Q2", "2024 Q1", {}, "'Date' repeats a period in row 3"),
        ("2024 Q3", "2024 Q4", {}, "no row for '2024Q3'"),
        (",8,", ",,", {}, "'Unemployment rate' has no finite number in row 3"),
        ("Date", "When", {}, "Name its column of dates"),
        ("", "", {"columns": {"Unemployment": "u"}}, "Did you mean 'Unemployment rate'"),
        ("", "", {"columns": {PRICES: {"grwth": "p"}}}, "Did you mean 'growth'"),
        ("", "", {"columns": {PRICES: {"growth": "p"}}}, "counts from its value in 2023Q4. Give a history"),
        (",100", ",-1", {"columns": {PRICES: {"growth": "p", "today": 1}}}, "not always positive"),
        ("", "", {"columns": {PRICES: {"level": "p", "lag_months": 3}}}, "needs .* for '2023Q4'"),
        ("", "", {"columns": {PRICES: "u", "Unemployment rate": "u"}}, "driven twice"),
        ("", "", {"today": "2024Q3"}, "ends in 2024Q3"),
        ("", "", {"weights": {"Advrse": 1}}, "Did you mean 'Adverse'"),
    ],
)
def test_a_bad_table_is_named(tmp_path, old, new, settings, message):
    (tmp_path / "adverse.csv").write_text(ADVERSE.replace(old, new))
    with pytest.raises(sf.InputError, match=message):
        read_scenarios("adverse.csv", **{"columns": ["Unemployment rate"]} | settings)


def quarters(year=2025, **columns):
    return pd.DataFrame({"Date": [f"{year} Q1", f"{year} Q2"], **columns})


def test_history_is_told_by_its_dates_and_not_by_its_name():
    quarters(u=5).to_csv("baseline.csv", index=False)
    quarters(u=9).to_csv("historical_replay.csv", index=False)
    found = read_scenarios(["baseline.csv", "historical_replay.csv"], ["u"])
    assert [(each.name, each.set["u"]) for each in found] == [
        ("baseline", [5, 5]),
        ("historical_replay", [9, 9]),
    ]
    quarters(2008, u=9).to_csv("historical_replay.csv", index=False)
    with pytest.raises(sf.InputError, match="well before the other tables"):
        read_scenarios(["baseline.csv", "historical_replay.csv"], ["u"])


@pytest.mark.parametrize("order", [1, -1])
def test_a_column_named_as_a_covariate_drives_it_in_whichever_table(weibull, order):
    tables = [quarters(Scenario="a", Rate=5), quarters(Scenario="b", Rate=9, Score=600)][::order]
    with pytest.warns(sf.SurvflowWarning, match="no column for 'score'"):
        found = read_scenarios(tables, {"Rate": "jobless"}, model=weibull)[::order]
    assert [each.set for each in found] == [{"jobless": [5, 5]}, {"jobless": [9, 9], "score": [600, 600]}]


def test_percent_goes_on_the_covariates_scale_or_is_refused(weibull, history):
    table = quarters(jobless=["5.6%", "8%"])
    in_shares = sf.hazards.Weibull().fit(history[0].assign(jobless=history[0]["jobless"] / 100), history[1])
    assert read_scenarios(table, model=weibull)[0].set["jobless"] == [5.6, 8]
    assert read_scenarios(table, model=in_shares)[0].set["jobless"] == [0.056, 0.08]
    past = pd.DataFrame({"Date": ["2024 Q4"], "jobless": [4.0]})
    assert read_scenarios(table, {"jobless": {"change": "u"}}, history=past)[0].shift["u"] == pytest.approx(
        [1.6, 4]
    )
    with pytest.raises(sf.InputError, match="written in percent"):
        read_scenarios(table, ["jobless"])
    for model, values in ((weibull, [0.056, 0.08]), (in_shares, [5.6, 8])):
        with pytest.raises(sf.InputError, match="multiplier = "):
            read_scenarios(quarters(jobless=values), model=model)


def test_a_sheet_with_sections_and_footnotes_starts_after_its_past(tmp_path):
    lines = [
        ",Jobless,Prices",
        "Historical data,,",
        "Q3 2030,4,90",
        "Q4 2030,4,100",
        "Projections,,",
        "Q1 2031,6,80",
    ]
    lines += ["Q2 2031,7,50", "Notes,,", "Long-run value,4.2,1.1", "1 See the notes,,"]
    (tmp_path / "sheet.csv").write_text("\n".join(lines))
    (found,) = read_scenarios("sheet.csv", {"Jobless": "u", "Prices": {"growth": "value"}})
    assert (found.times, found.set["u"], found.scale["value"]) == ((0, 3), [6, 7], [0.8, 0.5])
    (tmp_path / "sheet.csv").write_text("\n".join(lines).replace("Q2 2031", "Second 2031"))
    with pytest.raises(sf.InputError, match="row 7"):
        read_scenarios("sheet.csv", ["Jobless"])
