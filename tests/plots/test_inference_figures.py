import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from r_cohort import tied_cohort

import survflow as sf

D = tied_cohort()
X, Y = D[["age", "treated", "grade"]], sf.outcome(D.time, D.event)


@pytest.fixture(scope="module")
def cox():
    yield sf.hazards.Cox().fit(X, Y)
    plt.close("all")


def extent(collection):
    heights = collection.get_paths()[0].vertices[:, 1]
    return [heights.min(), heights.max()]


def test_kaplan_meier_draws_curves_marks_bands_and_numbers_at_risk(cox):
    ax = sf.plots.kaplan_meier(Y, D.treated, times=[0, 5, 10])
    rows = D[D.treated == 0]
    peer, (curve, marks) = KaplanMeierFitter().fit(rows.time, rows.event), ax.lines[:2]
    np.testing.assert_allclose(curve.get_ydata(), peer.predict(curve.get_xdata()))
    assert set(marks.get_xdata()) == set(rows.time[(rows.event == 0) & (rows.time <= 10)])
    assert extent(ax.collections[0]) == pytest.approx([peer.confidence_interval_.loc[:10].iloc[-1, 0], 1])
    assert [text.get_text() for text in ax.texts[:4]] == [
        "0",
        *(str(sum(rows.time >= t)) for t in (0, 5, 10)),
    ]


def test_the_end_of_a_row_that_goes_on_is_no_censoring(cox):
    y = sf.outcome([2, 5, 3, 4], cause=["", "a", "", "b"], entry=[0, 2, 0, 1], subject=[1, 1, 2, 3])
    ax = sf.plots.kaplan_meier(y, cause="b", times=[0, 2, 5])
    assert ax.lines[1].get_xdata().tolist() == [3]
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(0.5)
    assert [text.get_text() for text in ax.texts[1:4]] == ["2", "3", "1"]


def test_a_fading_effect_is_picked_and_shown(cox):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"steady": rng.normal(size=3000), "fading": rng.integers(2, size=3000)})
    spent, early = rng.exponential(size=3000), np.exp(1.5 * table.fading)
    y = sf.outcome(np.where(spent < 0.2 * early, spent / early, 0.2 + spent - 0.2 * early), True)
    ax = sf.plots.proportionality(sf.hazards.Cox().fit(table, y), table, y)
    assert "fading" in ax.get_ylabel()
    assert ax.lines[1].get_ydata()[[15, 80]] == pytest.approx([1.5, 0], abs=0.4)


def test_survival_curves_take_draws(cox):
    rows, draws = X[:1], cox.posterior_distributions(X[:1], 500)
    ax = sf.plots.survival_curves(cox.predict_distribution(rows), [9, 4], draws=draws, level=0.8)
    lower, upper = cox.credible_band(rows, [4, 9], 0.8)
    assert extent(ax.collections[0]) == pytest.approx([lower[0, 1], upper[0, 0]])
    with pytest.raises(sf.InputError, match="same 2 rows"):
        sf.plots.survival_curves(cox.predict_distribution(X[:2]), draws=draws)


def test_explanations_are_drawn_with_their_numbers(cox):
    found = sf.explain.contributions(cox, X[:10], 8)
    first, rest = sf.plots.contributions(found, 3, top=2).patches
    assert first.get_x() == pytest.approx(found.baseline)
    assert rest.get_x() + rest.get_width() == pytest.approx(found.risk[3])
    dots = sf.plots.contributions(found).collections[0].get_offsets()[:, 0]
    np.testing.assert_allclose(dots, found.values[found.values.abs().mean().idxmax()])
    for column in ("age", "grade"):
        table = sf.explain.effect(cox, X, column)
        np.testing.assert_allclose(sf.plots.effect(table).lines[0].get_ydata(), table.risk)
    compared = sf.explain.contrast(cox, X, {"treated": 1}, {"treated": 0})
    np.testing.assert_allclose(sf.plots.contrast(compared).lines[1].get_ydata(), compared.curves.b)
