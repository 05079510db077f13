import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.data import in_same_order

pytestmark = pytest.mark.filterwarnings("error")

generator = np.random.default_rng(0)
x = generator.normal(size=80)
table = pd.DataFrame(
    {"x": x, "t": generator.exponential(np.exp(-x)), "e": generator.random(80) < 0.7, "w": np.exp(x / 3)},
    index=np.arange(80) + 5001,
)
shuffled = table.sample(frac=1, random_state=0)


def slope(X=table, t=table, e=table, w=table):
    return sf.hazards.Weibull().fit(X[["x"]], sf.outcome(t.t, e.e), sample_weight=w.w).coef_[0]


@pytest.mark.parametrize("moved", ["X", "t", "e", "w"])
def test_a_fit_pairs_its_inputs_by_label(moved):
    assert slope(**{moved: shuffled}) == pytest.approx(slope(), rel=1e-9)


@pytest.mark.parametrize("kind", [str, lambda label: (label % 7, label), pd.Timestamp])
def test_labels_of_any_kind_are_matched(kind):
    first, second = (frame.x.set_axis(frame.index.map(kind)) for frame in (table, shuffled))
    assert in_same_order(first=first, second=second)[1].equals(first)


def test_unrelated_labels_pair_by_position():
    assert slope(e=table.reset_index(), w=table.set_axis(table.index + 1)) == slope()


@pytest.mark.parametrize("labels", [np.arange(80), np.arange(80) // 2], ids=["counting", "repeated"])
def test_labels_that_may_be_no_ids_are_refused_in_another_order(labels):
    plain = table.set_axis(labels)
    assert slope(plain, plain, plain, plain) == slope()
    with pytest.raises(sf.InputError, match="time and event have the same index labels in different orders"):
        sf.outcome(plain.t, plain.e[::-1])


def test_a_table_that_lost_its_index_still_pairs_with_its_outcome_by_position():
    rows = table.reset_index(drop=True).sample(frac=1, random_state=0)
    with pytest.warns(sf.SurvflowWarning, match="paired by position"):
        model = sf.hazards.Weibull().fit(rows[["x"]].reset_index(drop=True), sf.outcome(rows.t, rows.e))
    assert model.coef_[0] == pytest.approx(slope(w=table.assign(w=1.0)))


def test_an_outcome_sorted_in_place_forgets_its_labels():
    y = sf.outcome(table.t, True)
    y.sort(order="time")
    found = sf.hazards.Weibull().fit(table.sort_values("t")[["x"]], y).coef_[0]
    assert found == pytest.approx(slope(e=table.assign(e=True), w=table.assign(w=1.0)))


def test_ages_and_masks_pair_with_a_distribution_by_label():
    d = sf.hazards.Weibull().fit(table[["x"]], sf.outcome(table.t, table.e)).predict_distribution(table)
    expected = d.given_survival(table.w.to_numpy()).survival([0.1])
    np.testing.assert_array_equal(d.given_survival(shuffled.w).survival([0.1]), expected)
    np.testing.assert_array_equal(d[shuffled.e].survival([1]), d[table.e.to_numpy()].survival([1]))


@pytest.mark.parametrize("labels", [[7157, 1956], [0, 1], pd.MultiIndex.from_tuples([("a", 1), ("a", 2)])])
def test_columns_whose_labels_are_no_text_are_matched_too(labels, tmp_path):
    X = table[["x", "w"]].set_axis(labels, axis=1)
    sf.hazards.Weibull().fit(X, sf.outcome(table.t, table.e)).save(tmp_path / "m.sf")
    model = sf.load(tmp_path / "m.sf")
    for other in (X.iloc[:, ::-1], X.set_axis([5, 4], axis=1), X.to_numpy()):
        np.testing.assert_array_equal(model.predict(other), model.predict(X))
