import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.linear_model import LinearRegression, QuantileRegressor, Ridge
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import survflow as sf
from survflow.censoring import IPCWRegressor, KaplanMeier, LinearRegressor, NeuralRegressor

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.random(2000), "noise": RNG.normal(size=2000)})
TRUE = (1 + X.x.to_numpy()) * RNG.uniform(0, 2, 2000)
LIMIT = RNG.exponential(3.0, 2000)
Y = sf.outcome(np.minimum(TRUE, LIMIT), TRUE <= LIMIT)
ENDS = pd.DataFrame({"noise": [0.0, 0.0], "x": [0.0, 1.0]})


@pytest.mark.parametrize(
    "model",
    [
        IPCWRegressor(LinearRegression(), KaplanMeier()),
        IPCWRegressor(make_pipeline(StandardScaler(), Ridge()), KaplanMeier()),
        IPCWRegressor(GridSearchCV(Ridge(), {"alpha": [0.1, 1]}), KaplanMeier()),
        IPCWRegressor(Ridge(), KaplanMeier(), event_model=sf.hazards.Weibull()),
        IPCWRegressor(Ridge(), sf.hazards.Cox()),
    ],
)
def test_the_mean_duration_is_recovered(model):
    np.testing.assert_allclose(model.fit(X, Y).predict(ENDS), [1, 2], atol=0.12)
    assert model.score(X, Y) == pytest.approx(LinearRegression().fit(X, TRUE).score(X, TRUE), abs=0.04)


def test_an_amount_is_needed_only_after_the_event():
    amount = np.where(Y["event"], 100 * TRUE, np.nan)
    model = IPCWRegressor(Ridge(), KaplanMeier()).fit(X, Y, amount=amount)
    np.testing.assert_allclose(model.predict(ENDS), [100, 200], atol=12)
    assert 0.7 * Y["event"].sum() < model.effective_sample_size_ < Y["event"].sum()
    by_horizon = model.set_params(horizon=1.0).fit(X, Y, amount=amount).predict(X).mean()
    assert by_horizon == pytest.approx(np.mean(100 * TRUE * (TRUE <= 1)), abs=1)
    with pytest.raises(sf.InputError, match="amount is missing"):
        model.fit(X, Y, amount=np.full(2000, np.nan))


def test_linear_fits_match_scikit_learn():
    rows, weights = X[:250].assign(copy=X.x), 0.1 + LIMIT[:250]
    ours, theirs = (
        LinearRegressor().fit(rows, TRUE[:250], weights),
        LinearRegression().fit(rows, TRUE[:250], weights),
    )
    np.testing.assert_allclose(ours.predict(rows), theirs.predict(rows), rtol=1e-5)
    np.testing.assert_allclose(rows @ ours.coef_ + ours.intercept_, ours.predict(rows))
    losses = [
        mean_pinball_loss(
            TRUE[:250], model.fit(rows, TRUE[:250], weights).predict(rows), sample_weight=weights, alpha=0.9
        )
        for model in (LinearRegressor("pinball", quantile=0.9), QuantileRegressor(quantile=0.9, alpha=0))
    ]
    assert losses[0] == pytest.approx(losses[1], rel=1e-4)


def test_the_network_learns_a_bend_and_is_saved(tmp_path):
    true = 0.2 + 6 * (X.x - 0.5) ** 2 * np.random.default_rng(1).uniform(0.5, 1.5, 2000)
    y = sf.outcome(np.minimum(true, LIMIT), true <= LIMIT)
    model = IPCWRegressor(NeuralRegressor(random_state=0), KaplanMeier()).fit(X, y)
    assert np.sqrt(np.mean((model.predict(X) - 0.2 - 6 * (X.x - 0.5) ** 2) ** 2)) < 0.06
    model.save(tmp_path / "model.sf")
    np.testing.assert_array_equal(sf.load(tmp_path / "model.sf").predict(X), model.predict(X))


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (IPCWRegressor(KNeighborsRegressor()), Y, "takes sample_weight"),
        (IPCWRegressor(Ridge()), sf.outcome(TRUE, True, entry=TRUE / 2), "delayed entry"),
        (IPCWRegressor(LinearRegressor("absolute"), event_model=KaplanMeier()), Y, "minimise squared error"),
        (LinearRegressor(), Y, r"Fit IPCWRegressor\(LinearRegressor\(\)\)"),
        (LinearRegressor(quantile=0.9), TRUE, "pinball"),
    ],
)
def test_refusals(model, y, message):
    with pytest.raises(sf.InputError, match=message):
        model.fit(X, y)


def test_weights_reach_a_pipeline_under_metadata_routing():
    expected = IPCWRegressor(make_pipeline(Ridge()), KaplanMeier()).fit(X[["x"]], Y).predict(X)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(Ridge().set_fit_request(sample_weight=True))
        np.testing.assert_allclose(IPCWRegressor(routed, KaplanMeier()).fit(X[["x"]], Y).predict(X), expected)
