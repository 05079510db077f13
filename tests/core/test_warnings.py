import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sksurv import datasets

import survflow as sf
from survflow.data import Column, Schema, _screen, screen, warn_of_new_ranges

pytestmark = pytest.mark.filterwarnings("error::survflow.SurvflowWarning")

generator = np.random.default_rng(0)
X = pd.DataFrame({"x": generator.normal(size=300), "income": generator.lognormal(size=300)})
time = np.ceil(generator.exponential(30 * np.exp(-X.x / 2)))
y = sf.outcome(np.minimum(time, 48), time <= 40)  # followed to 48, with no event after 40
MODELS = {
    "cox": sf.hazards.Cox,
    "weibull": sf.hazards.Weibull,
    "forest": lambda: sf.trees.SurvivalForest(5),
}


def said(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sf.SurvflowWarning)
        action()
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return MODELS[request.param]().fit(X, y)


def test_every_curve_warns_once_past_the_follow_up(model):
    d = model.predict_distribution(X)
    for ask in (
        *(getattr(d, name) for name in ("survival", "cumulative_hazard", "hazard", "density", "incidence")),
        model.predict_survival_function(X[:1])[0],
        lambda times: model.predict_cumulative_hazard_function(X, return_array=True, times=times),
        lambda times: d.given_survival(10).survival(np.array(times) - 10),
    ):
        ask([12, 48])
        (message,) = said(lambda: ask([12, 49]))  # noqa: B023
        assert "beyond the follow-up" in message


def test_our_own_questions_are_no_news(model):
    later = sf.outcome(np.minimum(time, 60), time <= 60)
    model.score(X, later), model.log_likelihood(X, later), model.predict_distribution(X).sample(2)
    sf.metrics.permutation_importance(model, X, later, repeats=2)


def test_a_chance_of_exactly_0_after_the_last_event_of_a_cause_is_told():
    cause = np.where(time <= 40, "default", np.where(time <= 48, "prepaid", ""))
    cause[:20] = "prepaid"
    d = sf.hazards.Cox().fit(X, sf.outcome(np.minimum(time, 48), cause=cause)).predict_distribution(X[:3])
    seasoned = d.given_survival([0, 20.5, 41])
    seasoned.survival([6]), seasoned.incidence([6], "prepaid"), seasoned[:2].incidence([0.1], "default")
    (message,) = said(lambda: seasoned.incidence([6], "default"))
    assert "exactly 0 for 1 of 3 rows" in message
    (message,) = said(lambda: d.given_survival(60).survival([12]))
    assert "beyond the follow-up" in message and "exactly 0" in message


def test_covariates_far_outside_training_are_told_once(model):
    for ask in (model.predict, model.predict_distribution, lambda rows: model.score(rows, y)):
        (message,) = said(lambda: ask(X.assign(x=np.r_[20, X.x[1:]])))  # noqa: B023
        assert "training range of 'x'" in message and "1 of 300 rows" in message
    assert len(said(lambda: model.predict(X.assign(x=X.x + 4)))) == 1


def test_fresh_rows_from_the_same_law_hardly_ever_warn():
    def rows(n):
        return np.c_[generator.normal(size=n), generator.lognormal(size=n), generator.poisson(1, n)]

    counts = [said(lambda: sf.hazards.Weibull().fit(rows(300), y).predict(rows(100))) for _ in range(60)]
    assert sum(map(bool, counts)) <= 6


def test_many_fresh_rows_are_no_surprise_even_to_a_model_saved_without_its_reach():
    schema = Schema.learn(generator.normal(size=(5000, 10)))
    older = Schema(tuple(Column(c.name, None, c.low, c.high) for c in schema.columns), named=False)
    rows = generator.normal(size=(100_000, 10))
    for known in (schema, older):
        warn_of_new_ranges(known, rows)
        assert len(said(lambda: warn_of_new_ranges(known, np.r_[rows, rows[:1] + 30]))) == 1  # noqa: B023


DAYS = [datetime.date(2021, 1, 1) + datetime.timedelta(int(day)) for day in generator.integers(0, 40, 300)]
SUSPECTS = {
    "numbers as text, beside '?'": ["?", *map(str, X.x[1:].round(1))],
    "numbers as text": [f"${value:,.0f}" for value in 1000 * X.x.round(1)],
    "holds dates": DAYS,
    "dates or": [day.isoformat() for day in DAYS],
    "or durations": pd.PeriodIndex(DAYS, freq="D"),
    "identifier": np.arange(300),
    "always come with the event": np.where(y["event"], "written off", "open"),
    "separates events": y["event"] + np.linspace(0.1, 0.6, 300),
    "order of their times": y["time"] / 12,
}


@pytest.mark.parametrize("problem", SUSPECTS)
def test_a_fit_tells_once_of_a_column_that_is_not_what_it_is_taken_for(problem):
    table = X.assign(suspect=SUSPECTS[problem])
    (message,) = said(lambda: sf.hazards.Weibull(alpha=1).fit(table, y))
    assert "'suspect'" in message and problem in message


def test_labels_that_are_meant_as_such_pass():
    table = X.assign(
        zone=pd.Categorical(generator.integers(40, size=300).astype(str)), rating=["1", "2"] * 150
    )
    sf.hazards.Weibull(alpha=1).fit(table, y)


@pytest.mark.parametrize(
    "cohort", ["whas500", "gbsg2", "aids", "veterans_lung_cancer", "breast_cancer", "flchain"]
)
def test_real_cohorts_raise_no_false_alarm(cohort):
    table, outcome = getattr(datasets, f"load_{cohort}")()
    named = [message.split("'")[1] for message in said(lambda: screen(table, outcome))]
    assert named == (["chapter"] if cohort == "flchain" else [])  # that column is the cause of death


def test_the_screen_ranks_and_correlates_as_scipy_does():
    values = np.round(X.x.to_numpy(), 1)
    ranks, distinct = _screen._ranks(values)
    np.testing.assert_array_equal(ranks, stats.rankdata(values))
    assert distinct == len(set(values))
    expected = stats.spearmanr(values, time).statistic
    assert _screen._correlation(ranks, stats.rankdata(time)) == pytest.approx(expected)


@pytest.mark.parametrize(("rows_each", "missing", "warned"), [(10, 0, 0), (3, 0, 1), (1, 0.2, 1)])
def test_many_labels_are_an_identifier_only_if_each_has_few_rows(rows_each, missing, warned):
    codes = np.arange(150_000 * rows_each) // rows_each
    codes[: int(missing * len(codes))] = -1
    table = pd.DataFrame({"postcode": pd.Categorical.from_codes(codes, np.arange(150_000))})
    assert len(said(lambda: screen(table))) == warned
