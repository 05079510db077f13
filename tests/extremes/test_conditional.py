import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survflow as sf
from survflow.extremes import ConditionalTail, ParetoTailed, _hill, fit_gpd, join_tail

pytestmark = pytest.mark.filterwarnings("ignore::survflow.ExtrapolationWarning")

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.random(2000)})
INDEX = 0.2 + 0.6 * X.x.to_numpy()
TRUE, LIMIT = RNG.random(2000) ** -INDEX, RNG.random(2000) ** (-2 * INDEX)
Y = sf.outcome(np.minimum(TRUE, LIMIT), TRUE <= LIMIT)
AT = pd.DataFrame({"x": [0.25, 0.75]})


@pytest.fixture(scope="module")
def model():
    return ConditionalTail().fit(X, Y)


def test_the_published_formulas():
    values = np.round(Y["time"], 1)  # with ties, one of them at the threshold
    y, counts = sf.outcome(values, Y["event"]), 1 + np.arange(2000) % 2
    fitted = ConditionalTail(0.2, threshold=1.5, standardize=False).fit(X, y, counts)
    kernel = np.maximum(1 - ((X.x.to_numpy() - 0.75) / 0.2) ** 2, 0) ** 2
    weights = counts * kernel * (values > 1.5)
    share = np.average(Y["event"], weights=weights)
    index = np.average(np.log(values / 1.5), weights=weights) / share
    error = np.sqrt(weights @ kernel / share) / weights.sum()
    row = fitted.tail_table(AT).iloc[1]
    expected = index * np.exp(np.array([0, -1, 1]) * 1.959964 * error)
    np.testing.assert_allclose([row.tail_index, row.lower, row.upper], expected, rtol=1e-5)
    anchor = sf.censoring.KaplanMeier().fit(None, y, counts * kernel).predict_distribution().survival([1.5])
    assert fitted.quantile(AT, [0.999])[1, 0] == pytest.approx(
        1.5 * (anchor[0, 0] / 0.001) ** index, rel=1e-4
    )
    path = fitted.hill_path(AT, [1.5, 1e9])
    assert path.row.tolist() == [0, 1]
    assert path.tail_index[1] == pytest.approx(index, rel=1e-5)


def test_without_covariates_it_is_hill_in_the_steadiest_block():
    values = np.sort(TRUE[:500])[::-1]
    hills = np.array([np.mean(np.log(values[:k] / values[k])) for k in range(1, 151)])
    k = 15 * np.argmin(hills.reshape(10, 15).std(axis=1)) + 8
    table = ConditionalTail(max_share=0.3).fit(None, np.r_[TRUE[:500], 0, 0]).tail_table()
    assert (table.threshold[0], table.excesses[0]) == (values[k], pytest.approx(k))
    assert table.tail_index[0] == pytest.approx(hills[k - 1], rel=1e-5)


def test_the_index_is_recovered_under_censoring(model):
    generator, tables, outcomes, truth = np.random.default_rng(1), [], [], np.array([0.35, 0.65])
    for _ in range(12):
        true, limit = generator.random(2000) ** -INDEX, generator.random(2000) ** (-2 * INDEX)
        y = sf.outcome(np.minimum(true, limit), true <= limit)
        outcomes.append(y)
        tables.append(ConditionalTail(bandwidth=0.4).fit(X, y).tail_table(AT))
    np.testing.assert_allclose(np.mean([table.tail_index for table in tables], axis=0), truth, rtol=0.2)
    assert np.mean([(table.lower < truth) & (truth < table.upper) for table in tables]) >= 0.7
    assert model.tail_index(AT[:0]).shape == (0,)
    assert 0.1 < np.median([ConditionalTail().fit(X, y).bandwidth_ for y in outcomes[:7]]) < 1.5
    assert ConditionalTail(criterion="observed").fit(X[::-1], Y).bandwidth_ > model.bandwidth_


def test_a_neighbourhood_without_an_uncensored_excess_says_so():
    y = sf.outcome(Y["time"], Y["event"] & ((X.x > 0.5) | (Y["time"] < 1.5)))
    with pytest.warns(sf.SurvflowWarning, match="2 of 3 rows have no uncensored excess"):
        table = ConditionalTail(0.5, threshold=1.5).fit(X, y).tail_table([[0.25], [0.75], [9.0]])
    assert table.pooled.tolist() == [True, False, True]
    pooled = np.sum(np.log(np.maximum(y["time"] / 1.5, 1))) / np.sum(y["event"] & (y["time"] > 1.5))
    np.testing.assert_allclose(table.tail_index[[0, 2]], pooled, rtol=1e-5)


def test_the_join_is_continuous_and_samples_its_own_curve(model):
    body = sf.hazards.Weibull().fit(X, Y).predict_distribution(AT)
    joined, table = join_tail(body, model, AT), model.tail_table(AT)
    threshold, index = table[["threshold"]].to_numpy(), table[["tail_index"]].to_numpy()
    factors = np.array([0.5, 1, 1 + 1e-9, 100])
    expected = body.survival(threshold * np.minimum(factors, 1)) * np.maximum(factors, 1) ** (-1 / index)
    np.testing.assert_allclose(joined.survival(threshold * factors), expected)
    assert stats.kstest(joined.sample(3000)[1], lambda t: joined[1].incidence(t)[0]).pvalue > 0.01
    remaining = joined.given_survival(50.0).quantile([0.5])
    np.testing.assert_allclose(remaining, 50 * (2**index - 1))


def test_a_tail_without_a_mean_has_none():
    fit = fit_gpd(TRUE**3, 5.0)
    assert fit.shape > 1
    assert (
        join_tail(sf.hazards.Weibull().fit(X, Y).predict_distribution(AT), fit).mean().tolist()
        == [np.inf] * 2
    )


def test_a_joined_model_is_saved_and_stressed(tmp_path):
    ParetoTailed(sf.hazards.Weibull(), ConditionalTail(0.5, threshold=2.0)).fit(X, Y).save(
        tmp_path / "model.sf"
    )
    model = sf.load(tmp_path / "model.sf")
    alive = model.body_.predict_distribution(AT).survival([2.0])[:, 0] * 5 ** (
        -1 / model.tail_.tail_index(AT)
    )
    losses = sf.risk.simulate(model.predict_distribution(AT), 1.0, 1.0, 10.0, n=1000)
    assert losses.expected_loss == pytest.approx(np.sum(1 - alive), abs=0.02)


def test_a_pareto_fit_is_a_severity():
    fit = fit_gpd(RNG.random(2000) ** -0.3, 1.5)
    certain = sf.censoring.KaplanMeier().fit(None, sf.outcome([1.0], True)).predict_distribution()
    losses = sf.risk.simulate(certain, 1.0, fit, 1.0, n=50_000)
    assert losses.expected_loss == pytest.approx(fit.distribution().mean()[0], rel=0.01)
    assert losses.value_at_risk(0.99) == pytest.approx(fit.quantile(0.99), rel=0.05)


def test_kernels_export_for_cuda():
    ranked = _hill.rank(X.to_numpy(), Y["time"], Y["event"], np.ones(2000))[0]
    queries = np.zeros((8, 1)), np.ones(8)
    for kernel, arguments in [(_hill.hill, (np.arange(3), np.ones(3))), (_hill.stable_hill, (0.3,))]:
        function = jax.jit(functools.partial(kernel, kernel="gaussian"))
        assert jax.export.export(function, platforms=["cuda"])(ranked, *arguments, *queries).platforms == (
            "cuda",
        )


@pytest.mark.parametrize(
    ("estimator", "y", "message"),
    [
        (ConditionalTail(threshold=1e9), Y, "no uncensored value above the threshold"),
        (ConditionalTail(), np.ones(2000), "no uncensored value above the threshold"),
        (ConditionalTail(threshold=0), Y, 'unless "stable"'),
        (ConditionalTail(), sf.outcome(TRUE, True, entry=0.5), "cannot handle delayed entry"),
        (ParetoTailed("flow"), Y, "Give a survival model"),
        (ParetoTailed(sf.hazards.Weibull(), 0.5), Y, "Give a ConditionalTail"),
    ],
)
def test_refusals(estimator, y, message):
    with pytest.raises(sf.InputError, match=message):
        estimator.fit(X, y)
