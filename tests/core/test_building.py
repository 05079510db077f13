import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.core import competing_risks, step_distribution
from survflow.hazards import WeibullLaw


def test_a_table_of_survivals_is_a_step_curve():
    d = step_distribution([1, 2, 4], [[0.9, 0.5, 0.0], [1.0, 1.0, 0.8]])
    np.testing.assert_allclose(d.survival([0.5, 1, 3, 4]), [[1, 0.9, 0.5, 0], [1, 1, 1, 0.8]])
    np.testing.assert_allclose(d.mean(4), [1 + 0.9 + 2 * 0.5, 4])


def test_causes_share_the_events_by_their_hazards():
    parts = {"a": step_distribution([1], [0.8], 2), "b": step_distribution([2], [0.5])}
    d = competing_risks(parts)
    np.testing.assert_allclose([d.incidence([2], cause).item() for cause in "ab"], [0.2, 0.4])
    with pytest.raises(sf.InputError, match="same rows"):
        competing_risks(parts | {"c": parts["a"][[0, 0]]})


@pytest.mark.parametrize(
    ("times", "survival", "message"),
    [
        ([2, 1], [0.9, 0.8], "increasing"),
        ([1, 2], [[0.9], [0.8]], "a column for each"),
        ([1, 2], [[0.9, 0.8], [0.8]], "differ in length"),
        ([1, 2], [0.8, 0.9], "rises"),
        ([1, 2], [0.8, np.nan], "missing"),
    ],
)
def test_what_is_no_survival_curve_is_refused(times, survival, message):
    with pytest.raises(sf.InputError, match=message):
        step_distribution(times, survival)


class Halves(sf.SurvivalModel):
    def fit(self, data, outcome, sample_weight=None):
        self.start_fit(data, outcome, sample_weight)
        return self

    def predict_distribution(self, data):
        return step_distribution([1], np.where(self.encoder_.transform(data)[:, :1] > 0, 0.2, 0.7), 4)


def test_two_methods_make_a_model():
    X, y = pd.DataFrame({"grade": list("bbaa")}), sf.outcome([1, 1, 4, 4], [1, 1, 0, 0])
    model = Halves().fit(X, outcome=y)
    assert (model.score(X, y), model.follow_up_, model.schema_.names) == (1, 4, ["grade"])
    with pytest.raises(sf.InputError, match="Halves cannot handle delayed entry"):
        model.fit(X, sf.outcome(y["time"], y["event"], entry=0.5))


def test_times_whose_rows_differ_in_length_are_refused():
    d = sf.step_distribution([1, 2], [[0.9, 0.5], [0.8, 0.4]])
    for ask in (d.survival, d.quantile):
        with pytest.raises(sf.InputError, match="differ in length"):
            ask([[0.1, 0.2], [0.3]])


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_the_order_of_a_models_causes_changes_nothing(order):
    rates, ends = {"a": 0.1, "b": 0.4}, {"a": 3.0, "b": 5.0}

    class Rates(sf.SurvivalModel):
        def fit(self, X, y, sample_weight=None):
            self.start_fit(X, y, sample_weight, supports=["cause"])
            return self

        def predict_distribution(self, X):
            return competing_risks(
                {k: WeibullLaw(np.full(len(X), -np.log(rates[k])), 1.0, ends[k]) for k in order}
            )

    X, y = np.arange(3.0)[:, None], sf.outcome([1, 2, 3], cause=["a", "b", ""])
    model = Rates().fit(X, y)
    np.testing.assert_allclose(model.log_likelihood(X, y), np.log([0.1, 0.4, 1]) - 0.5 * y["time"])
    assert model.predict_distribution(X).follow_up.tolist() == [3, 3, 3]


@pytest.mark.parametrize("labels", [("a", 1), (None, 1), (1.5, 2), (0, 1), ("", "a")])
def test_causes_that_no_outcome_could_have_are_refused(labels):
    with pytest.raises(sf.InputError, match="Label all causes"):
        competing_risks(dict.fromkeys(labels, step_distribution([1], [0.5])))
