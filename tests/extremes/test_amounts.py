"""Amounts are not times: they may be negative. Like times, they may be rounded or come with labels."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import survflow as sf
from survflow.cli import main
from survflow.extremes import ConditionalTail, diagnose_tail, fit_gpd

RNG = np.random.default_rng(0)
RETURNS = RNG.standard_t(3, 2001) - 1
PROBS = [0.0101, 0.3, 0.5, 0.9, 0.99, 0.999]
BODY = np.quantile(RETURNS, PROBS[:4], method="inverted_cdf")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shift", [0, -20])
def test_a_fit_moves_with_its_values(shift, tmp_path):
    event = np.arange(len(RETURNS)) % 7 > 0
    positive = fit_gpd(RETURNS + 100, 101, event)
    fit_gpd(RETURNS + shift, 1 + shift, event).save(tmp_path / "fit.sf")
    fit = sf.load(tmp_path / "fit.sf")
    assert (fit.shape, fit.exceedance) == pytest.approx((positive.shape, positive.exceedance), rel=1e-6)
    np.testing.assert_allclose(fit.quantile(PROBS), positive.quantile(PROBS) - 100 + shift, rtol=1e-6)


def test_a_distribution_says_that_it_counts_gains_as_zero():
    event = np.arange(len(RETURNS)) % 7 > 0
    with pytest.warns(sf.SurvflowWarning, match="count as 0"):
        law = fit_gpd(RETURNS, 1, event).distribution()
    expected = fit_gpd(RETURNS + 100, 101, event).distribution().survival([100, 100.5, 103])
    np.testing.assert_allclose(law.survival([0, 0.5, 3]), expected, rtol=1e-6)
    with pytest.raises(sf.InputError, match="negative threshold"):
        fit_gpd(RETURNS, -0.5).distribution()


def test_every_tail_gives_quantiles_below_zero():
    np.testing.assert_allclose(fit_gpd(RETURNS, 1).quantile(PROBS[:4]), BODY)
    tail = ConditionalTail(threshold=1).fit(None, RETURNS)
    np.testing.assert_allclose(tail.quantile(None, PROBS[:4])[0], BODY)
    assert tail.tail_index()[0] == pytest.approx(np.log(RETURNS[RETURNS > 1]).mean(), rel=1e-5)
    with pytest.warns(sf.SurvflowWarning, match="count as 0"):
        tail.predict_distribution()
    tree = sf.trees.ParetoTree(-0.5).fit(np.zeros((len(RETURNS), 1)), RETURNS)
    np.testing.assert_allclose(tree.quantile([[0]], PROBS[1:3])[0], BODY[1:3], atol=0.02)
    with pytest.raises(sf.InputError, match="y is negative"):
        sf.extremes.ParetoTailed(sf.hazards.Weibull()).fit(None, RETURNS)


def test_the_plots_take_negative_values():
    values, fit = RETURNS - 20, fit_gpd(RETURNS - 20, -19)
    thresholds, means = sf.plots.mean_excess(values, fit, ax=Figure().add_subplot()).lines[0].get_data()
    np.testing.assert_allclose(means, [np.mean(values[u < values] - u) for u in thresholds])
    fitted, observed = sf.plots.tail_qq(values, fit, ax=Figure().add_subplot()).lines[1].get_data()
    np.testing.assert_allclose(observed, np.sort(values[values > -19]))
    positions = (np.arange(len(observed)) + 0.5) / len(observed)
    np.testing.assert_allclose(fitted, stats.genpareto(fit.shape, -19, fit.scale).ppf(positions))


@pytest.mark.parametrize(
    "flags", ["--threshold 1", "--event known", "--threshold -0.5 --features x --method tree"]
)
def test_the_command_takes_negative_values(flags, tmp_path, capsys):
    pd.DataFrame({"change": RETURNS, "known": 1, "x": np.arange(2001) % 2}).to_csv(tmp_path / "r.csv")
    words = ["tail", tmp_path / "r.csv", "--value", "change", "--quantiles", "0.3", "--json", *flags.split()]
    assert main(words) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["quantiles"][0]["pareto"] == pytest.approx(BODY[1])
    assert (summary["hill"] is None) == (summary["threshold"] < 0)


@pytest.mark.filterwarnings("error")
def test_a_diagnosis_matches_the_formulas():
    loss = (1 - (np.arange(1000) + 0.5) / 1000) ** -0.5
    found = diagnose_tail(np.minimum(loss, 10), 2, limit=10, probs=[0.999])
    index = np.log(np.minimum(loss, 10)[loss > 2] / 2).sum() / np.sum((loss > 2) & (loss < 10))
    assert found.estimates.estimate[2] == pytest.approx(index, rel=1e-5)
    assert found.quantiles.weissman[0] == pytest.approx(2 * 250**index, rel=1e-4)
    assert found.quantiles.pareto[0] == pytest.approx(1000**0.5, rel=0.05)
    assert (found.fit.censored, found.caution) == (10, "")
    with pytest.warns(sf.SurvflowWarning, match="bounded"):
        diagnose_tail(stats.genpareto(-0.3).ppf(1 - loss**-2), 0.5)


@pytest.mark.parametrize("blur", [lambda v: (v + 54.3) - 54.3, lambda v: v.astype(np.float32)])
@pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")
def test_round_off_crosses_no_threshold_and_no_limit(blur):
    paid = np.minimum(np.round(np.abs(RETURNS), 1), 4.1)
    for threshold in (1.1, 1.2, 1.3):
        clean, blurred = (diagnose_tail(v, threshold, limit=4.1) for v in (paid, blur(paid)))
        assert (blurred.fit.excesses, blurred.fit.censored) == (np.sum(paid > threshold), np.sum(paid == 4.1))
        np.testing.assert_allclose(blurred.estimates.estimate, clean.estimates.estimate, rtol=1e-4)
        tree = sf.trees.ParetoTree(threshold, prune=None).fit(np.zeros((len(paid), 1)), blur(paid))
        assert tree.exceedance([[0]]) == pytest.approx(np.mean(paid > threshold))


def test_rows_are_paired_by_label():
    table = pd.DataFrame({"v": RETURNS, "e": RETURNS < 3, "w": RNG.random(2001)}, np.arange(2001) + 500)
    other = table.sample(frac=1, random_state=0)
    right = fit_gpd(table.v, 1, table.e, sample_weight=table.w)
    assert fit_gpd(table.v, 1, other.e, sample_weight=other.w).shape == right.shape


def test_the_body_may_be_a_pipeline():
    X, y = RNG.normal(size=(2001, 1)), np.abs(RETURNS)
    bodies = sf.hazards.Cox(), make_pipeline(StandardScaler(), sf.hazards.Cox())
    tail = ConditionalTail(np.inf, threshold=2)
    models = [sf.extremes.ParetoTailed(body, tail).fit(X, y) for body in bodies]
    np.testing.assert_allclose(
        *(model.predict_distribution(X[:3]).survival([1, 9]) for model in models), rtol=1e-5
    )
