"""An outcome is never read backwards, in Python or from a file."""

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.data import OutcomeColumns, table_of

pytestmark = pytest.mark.filterwarnings("error::survflow.SurvflowWarning")
TIME = [1, 2, 3, 4]


def from_file(values, name="status", **flags):
    table = table_of(pd.DataFrame({"time": TIME, name: values}), "t.csv")
    return OutcomeColumns(time="time", **flags).read(table)[0]


@pytest.mark.parametrize(
    "word",
    [
        "censor",
        "Censored",
        " CENSORING ",
        "right-censored",
        "none",
        "No event",
        "Alive, censored",
        "censored (admin)",
        "non-event",
    ],
)
def test_a_word_for_censoring_is_no_cause(word):
    ends = pd.Categorical([word, word, "relapse", "death"])
    for y in (sf.outcome(TIME, cause=ends), from_file(ends, cause=["status"])):
        assert y["cause"].tolist() == ["", "", "relapse", "death"]


@pytest.mark.parametrize(
    "word",
    [
        "alive",
        "Active",
        "in-force",
        "still open",
        "Lost to follow-up",
        "LTFU",
        "withdrew",
        "alive with disease",
        "No relapse",
        "disease-free",
        "N",
        "0:LIVING",
        "0:DiseaseFree",
    ],
)
def test_a_word_that_could_be_either_needs_saying(word):
    ends = np.array([word, word, "relapse", "death"])
    with pytest.raises(sf.InputError, match="Say which rows had an event"):
        sf.outcome(TIME, cause=ends)
    with pytest.raises(sf.InputError, match="censored_value="):
        from_file(ends, cause=["status"])
    for y in (
        sf.outcome(TIME, ends != word, cause=ends),
        from_file(ends, cause=["status"], censored_value=[word]),
    ):
        assert y["cause"].tolist() == ["", "", "relapse", "death"]
    for y in (sf.outcome(TIME, True, cause=ends), from_file(ends, cause=["status"], censored_value=["0"])):
        assert sf.censoring.AalenJohansen().fit(None, y).causes_ == tuple(sorted(set(ends)))


def test_causes_without_any_censoring_are_warned_of():
    with pytest.warns(sf.SurvflowWarning, match="No row is censored"):
        sf.outcome(TIME, cause=["vivant", "vivant", "rechute", "mort"])


@pytest.mark.parametrize(
    "name",
    [
        *("CNSR", "os_cnsr", "isCensored", "cens", "Alive", "CNSRFL", "rightcensored", "censflag"),
        *("event_free", "PFSCENS", "still_active", "isActive", "in_force_flag", "living", "no_event"),
    ],
)
def test_a_flag_of_censoring_is_not_taken_for_the_event(name):
    flags = pd.Series([0, 0, 1, 0], name=name)
    for role in ("event", "cause"):
        with pytest.raises(sf.InputError, match=name):
            sf.outcome(TIME, **{role: flags})
        with pytest.raises(sf.InputError, match=name):
            sf.outcome(TIME, **{role: flags.to_frame()})
    with pytest.raises(sf.InputError, match="event_value=0"):
        from_file(flags, name, event=name)
    with pytest.raises(sf.InputError, match="censored_value="):
        from_file(flags, name, cause=[name])
    for y in (sf.outcome(TIME, flags == 0), from_file(flags, name, event=name, event_value=["0"])):
        assert y["event"].tolist() == [True, True, False, True]


@pytest.mark.parametrize(
    "name",
    [
        "uncensored",
        "not_censored",
        "license_lapsed",
        "census_exit",
        "relapse_free_event",
        "inactive",
        "no_show",
    ],
)
def test_other_names_are_events(name):
    assert sf.outcome(TIME, pd.Series([0, 0, 1, 0], name=name))["event"].sum() == 1


def test_a_final_state_that_could_be_a_censoring_needs_saying():
    ends = np.array(["withdrawn", "dead", "dead", "withdrawn"])
    with pytest.raises(sf.InputError, match="final state or a censoring"):
        sf.outcome(TIME, cause=ends, state=["ill"] * 4)
    assert sf.outcome(TIME, ends == "dead", cause=ends, state=["ill"] * 4)["event"].sum() == 2
    assert sf.outcome(TIME, True, cause=ends, state=["ill"] * 4)["event"].all()
