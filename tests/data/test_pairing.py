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
