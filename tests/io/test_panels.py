import io
import json

import numpy as np
import pandas as pd
import pytest
from loan_months import economy, loan_months, outcome_of

import survflow as sf
from survflow.cli import main
from survflow.data import remembered_panel
from survflow.io import read_panel

NAMES = {"subject": "loan", "period": "date", "event": "default", "features": ["x"]}


def table(text):
    return pd.read_csv(io.StringIO("\n".join(text.split())), dtype={"date": str})


def spans(panel):
    return [(row["entry"], row["time"], row["event"]) for row in panel.y]


@pytest.fixture(scope="module")
def loans():
    return loan_months(200)


@pytest.mark.parametrize("clock", [{"age": "age"}, {"origination": "opened"}, {"time": "age"}])
def test_each_row_covers_the_month_before_its_date_in_any_order(loans, clock):
    rows = loans.sample(frac=1, random_state=0)
    panel = read_panel(rows, **NAMES, **clock)
    assert spans(panel) == [(row["entry"], row["time"], row["event"]) for row in outcome_of(rows)]
    assert panel.X.equals(rows[["x"]])
    assert list(panel.period) == list(rows.date.str[:7])
    assert list(panel.vintage) == list(rows.opened.str[:4])


@pytest.mark.parametrize(
    ("dates", "opened", "labels"),
    [
        (["2008-12-31", "2009-03-31"], "2008-05-17", ["2008Q4", "2009Q1"]),
        (["2008 Q4", "2009 Q1"], "200805", ["2008Q4", "2009Q1"]),
        (["Q4 2008", "1Q2009"], "2008:Q2", ["2008Q4", "2009Q1"]),
        (["200812", "200901"], "31/10/2008", ["2008-12", "2009-01"]),
        (["01/12/2008", "01/01/2009"], "31/10/2008", ["2008-12", "2009-01"]),
        (["Dec 2008", "Jan 2009"], "10/2008", ["2008-12", "2009-01"]),
        (pd.period_range("2008Q4", periods=2, freq="Q"), pd.Timestamp("2008-04-01"), ["2008Q4", "2009Q1"]),
        ([2008, 2009], "2006-07-01", ["2008", "2009"]),
        ([39813, 39844], 39752, ["2008-12", "2009-01"]),
        (["122008", "012009"], "102008", ["2008-12", "2009-01"]),
        ([122008, 12009], 102008, ["2008-12", "2009-01"]),
        ([7, 8], 5, [7, 8]),
    ],
)
def test_time_counts_in_the_periods_that_the_dates_show(dates, opened, labels):
    rows = pd.DataFrame({"loan": "A", "date": dates, "opened": opened, "x": 1.0, "default": [0, 1]})
    panel = read_panel(rows, **NAMES, origination="opened")
    assert spans(panel) == [(1, 2, False), (2, 3, True)]
    assert list(panel.period) == labels


def test_ages_keep_their_unit():
    rows = table("loan,date,age,x,default A,2008Q1,2,0,0 A,2008Q2,5,0,0 A,2008Q3,8,0,1 B,2008Q3,30,0,0")
    panel = read_panel(rows, **NAMES, age="age")
    assert spans(panel) == [(0, 2, False), (2, 5, False), (5, 8, True), (27, 30, False)]
    assert remembered_panel(panel.fit(sf.censoring.KaplanMeier())).year == 12


def test_gaps_and_repeats_are_named():
    rows = table("loan,date,age,x,default A,200801,1,0,0 A,200804,4,0,1 B,200801,1,0,0 B,200802,2,0,0")
    with pytest.warns(sf.SurvflowWarning, match="loan 'A' lacks 2008-02 to 2008-03"):
        assert spans(read_panel(rows, **NAMES, age="age"))[:2] == [(0, 1, False), (3, 4, True)]
    with pytest.raises(sf.InputError, match="loan 'B' is repeated in 2008-02, in rows 3 and 4"):
        read_panel(pd.concat([rows, rows[3:]]), **NAMES, age="age")


@pytest.mark.parametrize("dates", [["2008-06-30", "2008-12-31"], [30, 60]])
def test_longer_periods_do_not_pass_for_gaps(dates):
    rows = pd.DataFrame({"loan": "A", "date": dates, "age": [6, 12], "x": 1.0, "default": [0, 1]})
    with pytest.raises(sf.InputError, match="no subject has rows in two periods running"):
        read_panel(rows, **NAMES, age="age")


def test_a_status_that_persists_counts_once():
    rows = table("""loan,date,age,x,default A,200801,0,0,0 A,200802,1,0,1 A,200803,2,0,1
        B,200801,9,0,1 B,200802,10,0,1 C,200801,9,0,0 C,200802,10,0,0 D,200803,0,0,1""")
    with pytest.warns(sf.SurvflowWarning, match="2 rows come after .* first rows of the 2 subjects"):
        panel = read_panel(rows, **NAMES, age="age")
    assert spans(panel) == [(0, 1, True), (9, 10, False), (0, 1, True)]
    assert "1 rows at age 0" in repr(panel)


def test_lagged_covariates_come_from_the_row_before():
    rows = table("loan,date,age,x,default A,200801,0,10,0 A,200802,1,9,0 A,200803,2,0,1")
    panel = read_panel(rows, **NAMES, age="age", lag_covariates=True)
    assert spans(panel) == [(0, 1, False), (1, 2, True)]
    assert list(panel.X.x) == [10, 9]


@pytest.mark.parametrize("columns", [{"u": "Unemployment rate"}, {"unemployment rate": "u"}])
def test_the_macro_table_is_joined_by_date_with_lags(loans, columns):
    panel = read_panel(loans, **NAMES, age="age", macro=economy(), macro_columns=columns, lags=[0, 4])
    rates = economy().set_index("Date")["Unemployment rate"]
    earlier = (pd.PeriodIndex(loans.date, freq="M") - 4).asfreq("Q").astype(str)
    assert list(panel.X) == ["x", "u", "u_lag4"]
    assert list(panel.X.u) == list(loans.unemployment)
    assert list(panel.X.u_lag4) == list(rates[earlier])


def test_a_daily_series_gives_its_last_value_in_the_period():
    rows = table("loan,date,age,x,default A,2008Q1,1,0,0 A,2008Q2,2,0,1")
    daily = pd.DataFrame({"rate": np.arange(182.0)}, pd.date_range("2008-01-01", periods=182))
    daily.loc["2008-03-30":"2008-03-31"] = np.nan
    assert list(read_panel(rows, **NAMES, age="age", macro=daily[::-1]).X.rate) == [88, 181]


@pytest.mark.parametrize(
    ("dates", "macro_dates", "wanted"),
    [
        (
            ["2008-06-30", "2009-06-30"],
            pd.period_range("2008-01", "2009-12", freq="M"),
            ["2008-06", "2009-06"],
        ),
        (
            ["2008-10-31", "2009-01-31"],
            pd.period_range("2008-01", "2009-12", freq="M"),
            ["2008-10", "2009-01"],
        ),
        (
            ["2008-05", "2008-06"],
            pd.date_range("2008-03-31", periods=4, freq="QE"),
            ["2008-03-31", "2008-06-30"],
        ),
        (
            ["2008-05-30", "2008-06-27"],
            pd.date_range("2008-01-31", periods=9, freq="ME"),
            ["2008-05-31", "2008-06-30"],
        ),
        (
            ["2008-05-15", "2008-06-15"],
            pd.date_range("2008-05-01", "2008-07-01"),
            ["2008-05-15", "2008-06-15"],
        ),
    ],
)
def test_no_row_takes_a_value_of_a_later_date(dates, macro_dates, wanted):
    rows = pd.DataFrame({"loan": "A", "date": dates, "age": [1, 2], "x": 1.0, "default": [0, 1]})
    macro = pd.DataFrame({"date": macro_dates.astype(str), "position": np.arange(len(macro_dates)) + 0.0})
    taken = read_panel(rows, **NAMES, age="age", macro=macro).X["position"].astype(int)
    assert list(macro["date"][taken]) == wanted


@pytest.mark.parametrize(("system", "origin"), [("sas", "1960-01-01"), ("unix", "1970-01-01")])
def test_day_numbers_that_could_be_sass_need_their_system(system, origin):
    days = (pd.to_datetime(["2019-01-31", "2019-02-28"]) - pd.Timestamp(origin)).days
    rows = pd.DataFrame({"loan": "A", "date": days, "age": [1, 2], "x": 1.0, "default": [0, 1]})
    with pytest.raises(sf.InputError, match="SAS"):
        read_panel(rows, **NAMES, age="age")
    assert list(read_panel(rows, **NAMES, age="age", date_format=system).period) == ["2019-01", "2019-02"]


@pytest.mark.parametrize("ages", [[-1, 0, 1, 2], ["-1 months", "0 months", " 1 month", " 2 months"]])
def test_rows_before_age_0_are_left_out(ages):
    rows = pd.DataFrame({"loan": "A", "date": [200801, 200802, 200803, 200804], "age": ages, "x": 1.0})
    assert spans(read_panel(rows.assign(default=[0, 0, 0, 1]), **NAMES, age="age")) == [
        (0, 1, False),
        (1, 2, True),
    ]


@pytest.mark.parametrize("censored", ["performing", ["current", "lat"]])
def test_a_censored_value_that_no_row_has_is_refused(loans, censored):
    with pytest.raises(sf.InputError, match="but not censored_value="):
        read_panel(loans, subject="loan", period="date", age="age", cause="status", censored_value=censored)


def test_a_fit_takes_times_as_whole_periods(loans):
    panel = read_panel(loans, **NAMES, age="age")
    whole = sf.hazards.Weibull(resolution=1).fit(panel.X, panel.y)
    assert panel.fit(sf.hazards.Weibull()).log_likelihood(panel.X, panel.y) == pytest.approx(
        whole.log_likelihood(panel.X, panel.y)
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"macro": economy()[:-2]}, "no value for '2021Q3', '2021Q4'"),
        ({"macro": pd.concat([economy()] * 2)}, "repeats a date in row 16"),
        ({"macro": economy(), "lags": -1}, "whole periods of 0 or more"),
        ({"macro": economy(), "lags": {"gdp": 1}}, "'gdp', which is not a joined column"),
        ({"macro": economy(), "macro_columns": {"x": "Unemployment rate"}}, "Both the panel and the macro"),
        ({"lags": 1}, "need macro="),
        ({"age": "x"}, "does not rise"),
        ({"age": "loan"}, "does not rise"),
        ({"age": None, "origination": "date"}, "changes within a subject"),
        ({"origination": "opened"}, "one of origination= and age="),
        ({"subject": None}, "needs subject="),
        ({"until": "soon"}, "must be a date such as"),
        ({"until": 2001}, "It runs from 2019-01 to 2021-12"),
        ({"unit": "years"}, "Leave out unit="),
        ({"colour": "red"}, "cannot use colour"),
    ],
)
def test_faults_are_refused_by_name(loans, changes, message):
    with pytest.raises(sf.InputError, match=message):
        read_panel(loans, **(NAMES | {"age": "age"} | changes))


@pytest.mark.parametrize(
    ("until", "last"), [("2020Q2", "2020-06"), ("2020", "2020-12"), ("2020-07-01", "2020-06")]
)
def test_a_cut_off_takes_no_later_date(loans, until, last):
    assert read_panel(loans, **NAMES, age="age", until=until).period.max() == last


@pytest.mark.filterwarnings("ignore:.*reports no loan on after")
def test_a_saved_model_remembers_its_panel(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    loans = loan_months(300, prepayment=0.01)
    loans[["loan", "date", "opened", "x", "status"]].to_csv("panel.csv", index=False)
    economy().to_csv("macro.csv", index=False)
    words = "fit panel.csv --subject loan --period date --origination opened --cause status --out m.sf"
    words += " --censored-value current --macro macro.csv --until 2020Q4 --model weibull --macro-columns"
    assert main([*words.split(), "unemployment=Unemployment rate"]) == 0
    assert "from 2019-01 to 2020-12. Time counts in months." in capsys.readouterr().out
    early, late, model = loans[loans.date < "2021"], loans[loans.date > "2021"], sf.load("m.sf")
    y = sf.outcome(early.age, cause=early.status.replace("current", ""), entry=early.age - 1)
    assert model.coef_ == pytest.approx(
        sf.hazards.Weibull(resolution=1).fit(early[["x", "unemployment"]], y).coef_
    )

    assert read_panel("panel.csv", model=model).X.to_numpy() == pytest.approx(
        late[["x", "unemployment"]].to_numpy()
    )
    assert main(["evaluate", "m.sf", "panel.csv", "--resamples", "0", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rows"] == len(late)
    (tmp_path / "macro.csv").rename("moved.csv")
    book, today = (
        sf.risk.read_book("panel.csv", model, 1, 1),
        loans.query("date == '2021-12-31' and status == 'current'"),
    )
    assert (list(book.id), list(book.age), book.today) == (
        list(today.loan.astype(str)),
        list(today.age),
        "2021-12",
    )
    assert book.table["unemployment"].to_numpy() == pytest.approx(today.unemployment.to_numpy())
    assert read_panel("panel.csv", model=model).X["unemployment"].to_numpy() == pytest.approx(
        late.unemployment.to_numpy()
    )
    assert len(read_panel("panel.csv", model=model, macro="moved.csv", since=2019).y) == len(loans)


@pytest.mark.parametrize(
    ("last", "message"),
    [({"x": "oops"}, "row 2 of b.parquet"), ({"date": "2020-01"}, "rows 1 of b.parquet and 2 of b.parquet")],
)
def test_errors_in_a_folder_name_the_file_and_its_row(tmp_path, last, message):
    rows = table("loan,date,age,x,default A,2020-01,1,1,0 A,2020-02,2,2,1 B,2020-01,1,3,0 B,2020-02,2,4,0")
    rows = rows.astype({"x": str})
    rows.loc[3, list(last)] = list(last.values())
    rows[:2].to_parquet(tmp_path / "a.parquet")
    rows[2:].to_parquet(tmp_path / "b.parquet")
    with pytest.raises(sf.InputError, match=message):
        read_panel(tmp_path, **NAMES, age="age")


@pytest.mark.parametrize("setting", [{"header_row": 0}, {"decimal": "x"}, {"encoding": 5}])
def test_settings_of_the_file_are_checked(tmp_path, loans, setting):
    loans.to_csv(tmp_path / "panel.csv", index=False)
    with pytest.raises(sf.InputError, match=f"{next(iter(setting))} must be"):
        read_panel(tmp_path / "panel.csv", **NAMES, age="age", **setting)


@pytest.mark.parametrize("name", ["unnamed_1", "Unnamed: 0", "...1"])
def test_row_numbers_are_no_covariate(name):
    rows = table("loan,date,age,x,default A,200801,1,0,0 A,200802,2,0,1 B,200801,1,1,0")
    with pytest.warns(sf.SurvflowWarning, match="is left out"):
        panel = sf.io.read_panel(
            rows.assign(**{name: [1, 2, 3]}), subject="loan", period="date", age="age", event="default"
        )
    assert list(panel.X) == ["x"]
