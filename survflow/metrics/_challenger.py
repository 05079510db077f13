"""The challenger of a back-test: a logistic regression of each period's event, as banks build them."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import SplineTransformer

from survflow._errors import InputError, SurvflowWarning
from survflow.data import Encoder, Outcome, take_rows
from survflow.metrics._forecasts import Rows
from survflow.runtime import row_slices

_MOST_CELLS = 1 << 24  # of the features held at once


def logistic_hazard(train: Rows, events: np.ndarray, test: Rows, seed: int) -> np.ndarray:
    """Each test row's chance of the event, linear in the covariates and smooth in the age."""
    present = train.weights > 0
    if not 0 < np.sum(events & present) < present.sum():
        raise InputError("Its training rows need some events, and some rows without one.")
    ages, test_ages = (Outcome.parse(rows.y).entry for rows in (train, test))
    encoder, unit = Encoder.learn(train.X, train.weights, drop_first=True), max(np.median(ages) / 10, 1e-9)
    spline = SplineTransformer(n_knots=4).fit(np.log1p([[ages.min() / unit], [ages.max() / unit + 1]]))

    def features(rows: Rows, ages: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        smooth = spline.transform(np.log1p(ages[chosen, None] / unit))
        return np.hstack([encoder.transform(take_rows(rows.X, chosen)), smooth])

    # Rows without an event are plentiful: a sample of them, weighted up, loses next to nothing.
    most = max(_MOST_CELLS // (len(encoder.names) + 6), 10_000)
    kept = np.where(events, min(most / events.sum(), 1.0), min(most / np.sum(~events), 1.0))
    chosen = np.flatnonzero(present & (np.random.default_rng(seed).random(len(kept)) < kept))
    weights = (train.weights / train.weights[present].mean() / kept)[chosen]
    with warnings.catch_warnings():
        for category in (SurvflowWarning, ConvergenceWarning):  # they are about a model the user did not make
            warnings.simplefilter("ignore", category)
        model = LogisticRegression(C=10.0, solver="newton-cholesky", tol=1e-8)
        model.fit(features(train, ages, chosen), events[chosen], weights)
        blocks = (np.arange(rows.start, rows.stop) for rows in row_slices(len(test_ages), most))
        return np.concatenate([model.predict_proba(features(test, test_ages, rows))[:, 1] for rows in blocks])
