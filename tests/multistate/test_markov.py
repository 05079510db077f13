"""Markov models, whose answers are exact."""

import pickle

import numpy as np
import pandas as pd
import pytest
from chains import STATES, generator, months, outcome_of, stays
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from sksurv.linear_model import CoxPHSurvivalAnalysis

import survflow as sf
from survflow.censoring import AalenJohansen
from survflow.hazards import Cox, Weibull

TABLE = stays(1500)
X, Y, NEW = TABLE[["dose"]], outcome_of(TABLE), pd.DataFrame({"dose": [0, 1]})


@pytest.fixture(scope="module")
def weibull():
    return sf.MultiState(Weibull()).fit(X, Y)


def kolmogorov(model, dose_at, start, age, horizon, absorbing=()):
    """The occupation, the time in each state and the moves from well to ill, by SciPy's solver."""

    def slope(time, values):
        rates = np.zeros((3, 3))
        for origin, own in model.models_.items():
            scale, shape = np.exp(own.intercept_ + own.coef_[:, 0] * dose_at(time)), own.shape_
            row = shape / scale * ((age + time) / scale) ** (shape - 1) * (origin not in absorbing)
            rates[STATES.index(origin), [STATES.index(cause) for cause in own.causes_]] = row
        return np.r_[values[:3] @ (rates - np.diag(rates.sum(axis=1))), values[:3], values[0] * rates[0, 1]]

    return solve_ivp(slope, [1e-12, horizon], np.eye(7)[start], rtol=1e-10, atol=1e-12).y[:, -1]


@pytest.mark.parametrize(("start", "age"), [(0, 0.0), (1, 2.5)])
def test_weibull_solves_kolmogorovs_equations(weibull, start, age):
    process = weibull.predict_process(NEW, state=STATES[start], age=age)[1]
    truth = kolmogorov(weibull, lambda _: 1, start, age, 4)
    assert process.states == tuple(STATES)
    np.testing.assert_allclose(process.occupation([0, 4])[0], [np.eye(3)[start], truth[:3]], atol=1e-5)
    np.testing.assert_allclose(process.time_in_state(4)[0], truth[3:6], atol=1e-4)
    np.testing.assert_allclose(process.expected_moves([4], "well", "ill")[0], truth[6], atol=1e-4)
    passage = kolmogorov(weibull, lambda _: 1, start, age, 4, ["ill"])[1]
    np.testing.assert_allclose(process.incidence([4], "ill")[0], passage, atol=1e-5)
    assert not process.simulation_error("occupation", [4]).any()


def test_a_path_changes_the_covariates_of_its_own_subject(weibull):
    path = pd.DataFrame({"subject": [0, 0], "start": [2.5, 1.0], "dose": [0, 1]})
    found = weibull.predict_process(NEW, state="well", age=1, path=path).occupation([4])[:, 0]
    truth = [kolmogorov(weibull, at, 0, 1, 4)[:3] for at in (lambda t: 1 <= t < 2.5, lambda _: 1)]
    np.testing.assert_allclose(found, truth, atol=1e-5)
    with pytest.raises(sf.InputError, match="Did you mean 'dose'"):
        weibull.predict_process(NEW, state="well", path=path.rename(columns={"dose": "doses"}))


@pytest.mark.parametrize("model", [Cox(), Weibull()], ids=str)
def test_the_truth_is_within_the_standard_errors(model):
    process = sf.MultiState(model).fit(X[:600], Y[:600]).predict_process(NEW, state="well")
    truth = np.array([expm(2 * generator(dose))[0] for dose in (0, 1)])
    found, errors = process.occupation([2])[:, 0], process.standard_error("occupation", [2])[:, 0]
    assert np.all(np.abs(found - truth) < 4 * errors) and np.all((errors > 0.01) & (errors < 0.05))


def test_cox_fits_each_move_as_scikit_survival_does():
    first = TABLE[TABLE.start == 0]
    table = sf.MultiState(Cox()).fit(first[["dose"]], outcome_of(first)).summary()
    peer = CoxPHSurvivalAnalysis().fit(first[["dose"]], sf.outcome(first.stop, first.entered == "ill"))
    assert table.coef["well", "ill", "dose"] == pytest.approx(peer.coef_[0], abs=1e-6)


@pytest.mark.parametrize("model", [AalenJohansen(), Cox("breslow")], ids=str)
def test_a_panel_gives_the_product_of_its_monthly_matrices(model):
    table = months(400, periods=5)
    chances = np.eye(3)[0]
    for _, month in table.groupby("start"):
        matrix = pd.crosstab(month.state, month.entered.fillna(month.state), normalize="index")
        matrix = matrix.reindex(index=STATES, columns=STATES, fill_value=0.0).to_numpy()
        chances = chances @ (matrix + np.diag(1 - matrix.sum(axis=1)))
    fitted = sf.MultiState(model).fit(None, outcome_of(table))
    np.testing.assert_allclose(fitted.predict_process(state="well").occupation([5])[0, 0], chances)
    cells = [table.start, table.state]
    share = table.groupby([*cells, table.entered.fillna("")]).id.transform("size")
    np.testing.assert_allclose(
        np.exp(fitted.log_likelihood(None, outcome_of(table))),
        share / table.groupby(cells).id.transform("size"),
    )


@pytest.mark.parametrize(
    "question",
    [("occupation", [1, 3]), ("incidence", [3], "ill"), ("time_in_state", 3), ("expected_moves", [3], "ill")],
    ids=lambda question: question[0],
)
def test_aalen_johansens_errors_are_the_sum_of_each_subjects_influence(question):
    table = stays(25, seed=3)
    y, weights = outcome_of(table), 1.0 + table.id.to_numpy() % 3

    def process(weights):
        return sf.MultiState(AalenJohansen()).fit(None, y, weights).predict_process(state="well", age=0.2)

    def answer(weights):
        return getattr(process(weights), question[0])(*question[1:])

    value = answer(weights)
    influences = [(answer(weights * (1 + 1e-6 * (table.id == k))) - value) / 1e-6 for k in range(25)]
    errors = process(weights).standard_error(*question)
    np.testing.assert_allclose(errors, np.linalg.norm(influences, axis=0), rtol=1e-4)
    lower, upper = process(weights).band(*question)
    assert np.all((lower > 0) & (lower < value) & (value < upper))


def test_a_recurrent_event_has_nelson_aalens_mean_count():
    y = sf.outcome(
        [1, 3, 4, 2, 4], [1, 1, 0, 1, 0], entry=[0, 1, 3, 0, 2], subject=[1, 1, 1, 2, 2], state="up"
    )
    process = sf.MultiState(AalenJohansen()).fit(None, y).predict_process(state="up")
    np.testing.assert_allclose(process.expected_moves([1, 2, 4]), [[0.5, 1, 1.5]])
    np.testing.assert_allclose(process.incidence([0, 1, 2], "up"), [[0, 0.5, 0.75]])


@pytest.mark.parametrize("model", [Cox(), Weibull()], ids=str)
def test_the_sampler_matches_the_exact_answers(model):
    path = pd.DataFrame({"start": [1.0], "dose": [1]})
    fitted = sf.MultiState(model).fit(X[:300], Y[:300])
    process, n = fitted.predict_process(NEW, state=["well", "ill"], age=[0, 0.7], path=path), 4000
    drawn = process.sample(n, 3)
    last = drawn.groupby(["subject", "draw"]).tail(1)
    shares = pd.crosstab(last.subject, last.entered.fillna(last.state), normalize="index")
    np.testing.assert_allclose(shares, process.occupation([3])[:, 0], atol=4.5 * 0.5 / np.sqrt(n))
    ill = (drawn.stop - drawn.start).where(drawn.state == "ill", 0).groupby(drawn.subject).sum() / n
    np.testing.assert_allclose(ill, process.time_in_state(3)[:, 1], atol=4.5 / np.sqrt(n))
    # What it draws is a table of histories that a model can be fitted to.
    sf.MultiState(AalenJohansen()).fit(None, outcome_of(drawn[:200].assign(id=drawn.draw)))


def test_a_future_starts_where_the_rows_end_in_whatever_order(weibull):
    table = TABLE[(TABLE.id < 30) & (TABLE.stop < 3)].sample(frac=1, random_state=0)
    process = weibull.predict_process(table[["dose"]], outcome_of(table))
    last = table.sort_values("stop").groupby("id").tail(1).set_index("id").loc[table.id.unique()]
    again = weibull.predict_process(last[["dose"]], state=last.entered, age=last.stop)
    np.testing.assert_array_equal(process.subjects, last.index)
    np.testing.assert_allclose(process.occupation([2]), again.occupation([2]))


def test_a_model_is_saved_and_pickled_whole(weibull, tmp_path):
    weibull.save(tmp_path / "chain.sf")
    for again in (sf.load(tmp_path / "chain.sf"), pickle.loads(pickle.dumps(weibull))):
        np.testing.assert_array_equal(again.log_likelihood(X, Y), weibull.log_likelihood(X, Y))
        assert again.moves_table().moves["well", "ill"] == np.sum(TABLE.entered == "ill")


def test_times_past_the_follow_up_are_warned_of(weibull):
    with pytest.warns(sf.ExtrapolationWarning, match="1 of 2 subjects"):
        weibull.predict_process(NEW, state="well", age=[0, 6]).occupation([3])


@pytest.mark.parametrize("dose", [40, 4000])
def test_a_covariate_far_out_of_range_is_warned_of_and_stops_no_move(weibull, dose):
    with pytest.warns(sf.ExtrapolationWarning, match="range of 'dose'"):
        today = weibull.predict_process(pd.DataFrame({"dose": [dose]}), state="well", age=1)
    with pytest.warns(sf.ExtrapolationWarning, match="range of 'dose'"):
        later = weibull.predict_process(NEW, state="well", path=pd.DataFrame({"start": [1], "dose": [dose]}))
    for process in (today, later):
        assert process.occupation([2])[:, 0, STATES.index("well")].max() < 1e-3


def test_states_and_histories_are_paired_with_covariates_by_label(weibull):
    new, state = NEW.set_axis(["a", "b"]), pd.Series({"b": "ill", "a": "well"})
    assert weibull.predict_process(new, state=state).occupation([0])[:, 0].argmax(axis=1).tolist() == [0, 1]
    named = TABLE.set_axis([f"row {k}" for k in range(len(TABLE))])
    assert weibull.score(named[["dose"]][::-1], outcome_of(named)) == pytest.approx(weibull.score(X, Y))
