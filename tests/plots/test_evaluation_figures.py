import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

import survflow as sf

RNG = np.random.default_rng(0)
X = pd.DataFrame({"$x^{$": RNG.normal(size=200), "noise": RNG.normal(size=200)})
LATENT, CENSOR = RNG.exponential(np.exp(X.iloc[:, 0])), RNG.exponential(2, 200)
Y = sf.outcome(np.minimum(LATENT, CENSOR), LATENT <= CENSOR)


@pytest.fixture(scope="module")
def model():
    yield sf.hazards.Weibull().fit(X, Y)
    plt.close("all")


def test_each_figure_draws_its_numbers_on_the_axes_given(model):
    found = sf.metrics.evaluate(model, X, Y, resamples=0)
    falls, curves = sf.metrics.permutation_importance(model, X, Y), model.predict_distribution(X[:1])
    for draw, read, expected in [
        (
            lambda ax: sf.plots.survival_curves(curves, [2, 1], labels=["a"], ax=ax),
            0,
            curves.survival([1, 2])[0],
        ),
        (lambda ax: sf.plots.calibration(found.calibration, ax=ax), 1, found.calibration.observed),
        (lambda ax: sf.plots.brier_scores(found, ax=ax), 0, found.brier["Model"]),
        (lambda ax: sf.plots.d_calibration(found.d_calibration, ax=ax), "height", found.d_calibration.shares),
        (lambda ax: sf.plots.importances(falls, ax=ax), "width", falls.importance),
    ]:
        ax = plt.subplots()[1]
        assert draw(ax) is ax
        drawn = ax.lines[read].get_ydata() if read in (0, 1) else [plt.getp(bar, read) for bar in ax.patches]
        assert list(drawn) == pytest.approx(list(expected))
    ax.figure.canvas.draw()  # a column name that is broken mathematics


def test_one_risk_group_is_the_mean_curve_and_kaplan_meier(model):
    predicted, observed = sf.plots.risk_groups(model, X, Y, groups=1).lines[:2]
    times = observed.get_xdata()
    assert predicted.get_ydata() == pytest.approx(model.predict_distribution(X).survival(times).mean(axis=0))
    expected = KaplanMeierFitter().fit(Y["time"], Y["event"]).survival_function_at_times(times)
    assert observed.get_ydata() == pytest.approx(expected.to_numpy())


def test_the_report_explains_the_column_that_matters_first(model, tmp_path):
    sf.plots.report(model, X, Y, tmp_path / "report.html", resamples=0)
    part = (tmp_path / "report.html").read_text("utf-8").split("<h2>Explanations</h2>")[1]
    assert "(Shapley values)" in part
    assert part.index("each value of $x^{$, with a 95% band") < part.index("each value of noise")
    assert "the safest of those values of $x^{$" in part
