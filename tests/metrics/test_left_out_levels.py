"""The models that the metrics fit for themselves leave out a column with many levels, and say so."""

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow import metrics
from survflow.data import MAX_LEVELS


def shops(levels):
    generator, rows = np.random.default_rng(0), 2 * levels
    X = pd.DataFrame({"shop": [f"s{k % levels}" for k in range(rows)], "x": generator.normal(size=rows)})
    time, end = generator.exponential([np.ones(rows), 3 * np.exp(2 * X.x)])
    return X, sf.outcome(np.minimum(time, end), time < end)


@pytest.mark.parametrize("levels", [201, MAX_LEVELS + 1])
@pytest.mark.parametrize("others", [["x"], []])
def test_the_censoring_models_do_without_the_column(levels, others):
    X, y = shops(levels)
    X, model = X[["shop", *others]], sf.censoring.KaplanMeier().fit(None, y)
    with pytest.warns(sf.SurvflowWarning, match="not tested against 'shop', for having over 200 levels"):
        assert metrics.censoring_dependence(X, y) == metrics.censoring_dependence(X[others], y)
    with pytest.warns(sf.SurvflowWarning, match="censoring model leaves out 'shop'"):
        bound = metrics.ConformalLowerBound(model).fit(X, y)
    assert bound.level_ == metrics.ConformalLowerBound(model).fit(X[others], y).level_


def test_evaluate_scores_as_if_the_column_were_not_there():
    X, y = shops(201)
    model = sf.censoring.KaplanMeier().fit(None, y)
    found, without = (metrics.evaluate(model, rows, y, times=[0.5], resamples=0) for rows in (X, X[["x"]]))
    pd.testing.assert_frame_equal(found.scores, without.scores)
    assert found.censoring == "Cox"
    assert sum("'shop', for having over 200 levels" in note for note in found.notes) == 2
