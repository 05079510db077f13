import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import survflow as sf
from survflow.cli import main

RNG = np.random.default_rng(0)
SIZE = RNG.random(2000)
LOSS = RNG.random(2000) ** -np.where(SIZE < 0.5, 0.2, 0.8)
LIMIT = np.where(RNG.random(2000) < 0.5, 8.0, np.nan)
PAID = np.fmin(LOSS, LIMIT)
Y = sf.outcome(PAID, PAID == LOSS)


@pytest.fixture
def claims(tmp_path):
    frame = pd.DataFrame({"paid": PAID, "limit": LIMIT, "capped": 1 * (PAID < LOSS), "<b>size": SIZE})
    frame.assign(change=PAID - 2).to_csv(tmp_path / "claims.csv", index=False)
    return tmp_path / "claims.csv"


@pytest.mark.parametrize("flags", [["--limit", "limit"], ["--event", "capped", "--event-value", "0"]])
def test_capped_amounts_are_censored(claims, flags, capsys):
    saved = claims.with_name("fit.sf")
    assert main(["tail", claims, "--value", "paid", "--threshold", 2, "--save", saved, "--json", *flags]) == 0
    summary, fit = json.loads(capsys.readouterr().out), sf.extremes.fit_gpd(PAID, 2, Y["event"])
    assert summary["censored"] == np.sum(PAID < LOSS)
    assert summary["shape"] == pytest.approx(fit.shape, rel=1e-6)
    assert summary["quantiles"][1]["pareto"] == pytest.approx(sf.load(saved).quantile(0.999))


def test_covariates_give_a_curve_a_tree_and_a_page(claims, capsys):
    out, page = claims.with_name("rows.csv"), claims.with_name("tail.html")
    flags = ["--value", "paid", "--limit", "limit", "--features", "<b>size", "--threshold", 1.1]
    assert main(["tail", claims, *flags, "--bandwidth", 0.5, "--out", out, "--report", page]) == 0
    assert "Pareto tree of the excesses" in capsys.readouterr().out
    rows, html = pd.read_csv(out), page.read_text()
    for column in ("tail_index", "tree_shape"):
        np.testing.assert_allclose(
            [rows[column][SIZE < 0.3].mean(), rows[column][SIZE > 0.7].mean()], [0.2, 0.8], atol=0.12
        )
    assert html.count("<img") == 4 + rows.tree_leaf.nunique()
    assert "<b>" not in html
    tree = sf.trees.ParetoTree(1.1).fit(SIZE[:, None], Y)
    body = sf.censoring.KaplanMeier().fit(None, Y).predict_distribution([[0.9]])
    joined = sf.extremes.join_tail(body, tree, [[0.9]])
    law = stats.genpareto(tree.tail_index([[0.9]])[0], 1.1, tree.tail_scale([[0.9]])[0])
    assert joined.survival([50])[0, 0] == pytest.approx(body.survival([1.1])[0, 0] * law.sf(50))


def test_the_plots_show_their_definitions():
    fit = sf.extremes.fit_gpd(LOSS, 3)
    thresholds, means = sf.plots.mean_excess(LOSS, fit, ax=Figure().add_subplot()).lines[0].get_data()
    np.testing.assert_allclose(means, [np.mean(LOSS[u < LOSS] - u) for u in thresholds])
    counts, index = sf.plots.hill(LOSS, 3, ax=Figure().add_subplot()).lines[0].get_data()
    logs = np.sort(np.log(LOSS))[::-1]
    np.testing.assert_allclose(
        index, [logs[:k].mean() - logs[k] for k in np.round(counts).astype(int)], rtol=1e-4
    )
    fitted, seen = sf.plots.tail_qq(LOSS, fit, ax=Figure().add_subplot()).lines[1].get_data()
    positions = (np.arange(len(seen)) + 0.5) / len(seen)
    np.testing.assert_allclose(fitted, stats.genpareto(fit.shape, 3, fit.scale).ppf(positions))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Give one of --value"),
        (["--time", "change"], "'change' is negative in row"),
        (["--value", "paid", "--threshold", "1e9"], "largest uncensored value"),
        (["--value", "paid", "--limit", "limit", "--event", "capped"], "Keep one"),
        (["--value", "paid", "--entry", "limit"], "--entry has no use"),
        (["--value", "paid", "--bandwidth", "1"], "no use without --features"),
        (["--value", "paid", "--features", "paid"], "which is the outcome"),
        (["--value", "paid", "--quantiles", "99"], "--quantiles"),
        (["--value", "paid", "--report", "tail.png"], "must end in .html"),
    ],
)
def test_bad_input_exits_with_two(claims, flags, message, capsys):
    assert main(["tail", claims, *flags]) == 2
    assert message in capsys.readouterr().err
