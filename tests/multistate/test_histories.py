"""Histories as people keep them, and those that cannot be true."""

import numpy as np
import pandas as pd
import pytest
from chains import months, outcome_of

import survflow as sf
from survflow.censoring import AalenJohansen
from survflow.hazards import Cox, Weibull

TABLE = months(150, periods=6)


def occupation(table, start="well", **settings):
    model = sf.MultiState(AalenJohansen(), **settings).fit(None, outcome_of(table))
    return pd.Series(model.predict_process(state=start).occupation([6])[0, 0], model.states_)


def rows(*stays):
    return pd.DataFrame(stays, columns=["id", "start", "stop", "state", "entered"])


@pytest.mark.filterwarnings("error::survflow.SurvflowWarning")
def test_histories_that_all_end_give_no_warning():
    y = sf.outcome([1.0, 2.5, 3.2, 4.1], True, cause=["dead", "cured"] * 2, state=["ill"] * 4)
    process = sf.MultiState(AalenJohansen()).fit(None, y).predict_process(state="ill")
    assert process.incidence([4.1], "dead") == pytest.approx(0.5)


@pytest.mark.parametrize("labels", [(0, 1, 2), (2.0, 0.0, 7.0), ("0", "X", "C"), ("alive", "none", "dead")])
def test_any_label_can_be_a_state(labels):
    names = dict(zip(["well", "ill", "dead"], labels, strict=True))
    found = occupation(
        TABLE.assign(state=TABLE.state.map(names), entered=TABLE.entered.map(names)), labels[0]
    )
    np.testing.assert_allclose([found.to_dict()[label] for label in labels], occupation(TABLE))


def test_a_zero_that_could_be_a_state_or_a_censoring_is_refused():
    with pytest.raises(sf.InputError, match="may be that state or a censoring"):
        sf.outcome([1, 2], cause=[1, 0], entry=[0, 1], subject=1, state=[0, 1])
    y = sf.outcome([1, 2], [1, 1], cause=[1, 0], entry=[0, 1], subject=1, state=[0, 1])
    assert sf.MultiState(AalenJohansen()).fit(None, y).moves_table().index.tolist() == [(0, 1), (1, 0)]


def test_a_panel_and_its_stays_give_one_fit():
    stay = (TABLE.entered.shift().notna() | (TABLE.id != TABLE.id.shift())).cumsum()
    whole = TABLE.groupby(stay).tail(1).assign(start=TABLE.groupby(stay).start.transform("min"))
    fits = [
        sf.MultiState(Weibull(alpha=1), past=True, clock="state").fit(table[["dose"]], outcome_of(table))
        for table in (TABLE.sample(frac=1, random_state=0), whole)
    ]
    np.testing.assert_allclose(*(fit.summary().coef for fit in fits), atol=1e-5)
    totals = (fits[0].log_likelihood(table[["dose"]], outcome_of(table)).sum() for table in (TABLE, whole))
    assert next(totals) == pytest.approx(next(totals))


@pytest.mark.parametrize(
    ("stays", "message"),
    [
        ([("A7", 0, 2, "well", "ill"), ("A7", 2, 3, "well", None)], "'A7' was left in 'ill'.*is in 'well'"),
        ([("A7", 0, 2, "well", None), ("A7", 2, 3, "ill", "dead")], "'A7' was left in 'well'.*is in 'ill'"),
        ([("A7", 0, 2, "well", "ill"), ("A7", 1, 3, "ill", None)], "'A7' has rows that overlap"),
        ([("A7", 0, 0, "well", "ill")], "'A7' moves to 'ill' after no time"),
        ([("A7", 0, 2, "well", None)], "No row ends in a move"),
    ],
)
def test_rows_that_contradict_each_other_name_their_subject(stays, message):
    with pytest.raises(sf.InputError, match=message):
        occupation(rows(*stays))


def test_a_move_in_a_gap_is_not_counted():
    table = rows((1, 0, 1, "well", None), (1, 3, 4, "ill", "dead"), (2, 0, 4, "well", "ill"))
    moves = sf.MultiState(AalenJohansen()).fit(None, outcome_of(table)).moves_table()
    assert moves.to_numpy().tolist() == [[1, 5, 0.2], [1, 1, 1]]


def test_the_next_state_of_every_period_is_not_taken_for_a_recurrence():
    with pytest.raises(sf.InputError, match="Leave cause missing where the state does not change"):
        occupation(TABLE.assign(entered=TABLE.entered.fillna(TABLE.state)))


def test_declared_moves_are_checked():
    moves = [("well", "ill"), ("ill", "well"), ("ill", "dead")]
    with pytest.raises(sf.InputError, match=r"Subject \d+ moves from 'well' to 'dead'"):
        occupation(TABLE, moves=moves)
    with pytest.warns(sf.SurvflowWarning, match="'dead' to 'well' never happens"):
        occupation(TABLE, moves=[*moves, ("well", "dead"), ("dead", "well")])


def test_what_training_never_saw():
    model = sf.MultiState(AalenJohansen()).fit(None, outcome_of(TABLE))
    assert model.log_likelihood(None, outcome_of(rows((1, 0, 1, "dead", "well")))) == -np.inf
    with pytest.raises(sf.InputError, match=r"'Ill' was never seen.*Did you mean 'ill'"):
        model.predict_process(state="Ill")
    with pytest.raises(sf.InputError, match="'gone' was never seen"):
        model.predict_process(None, outcome_of(rows((1, 0, 1, "well", "gone"))))


def test_states_and_models_must_suit_each_other():
    y = outcome_of(TABLE)
    with pytest.raises(sf.InputError, match=r"Use survflow\.MultiState"):
        Cox().fit(None, y)
    with pytest.raises(sf.InputError, match="which state each row is in"):
        sf.MultiState(Cox()).fit(None, sf.outcome([1, 2], [1, 0]))
    with pytest.raises(sf.InputError, match="fine_gray"):
        sf.MultiState(Cox(fine_gray="dead")).fit(None, y)
