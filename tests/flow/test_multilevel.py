import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import survflow as sf
from survflow.core import diagnose
from survflow.flow import MultilevelFlow
from survflow.flow.multilevel._hierarchy import gather_evidence, hierarchy

# The stage sees the shared model only as a Distribution, so a Weibull one tests it and compiles nothing.
SIZES, LEVELS, SHAPES = {"a": 400, "b": 400, "c": 400, "new": 20}, [-0.7, 0, 0.7, 0.4], [1.0, 1.4, 1.2, 1.2]


def truth(X, times):
    code = pd.Index(SIZES).get_indexer(X["market"])
    rate = np.exp(np.take(LEVELS, code) + 0.6 * X["x"].to_numpy())
    return np.exp(-rate[:, None] * np.asarray(times) ** np.take(SHAPES, code)[:, None])


@pytest.fixture(scope="module")
def markets():
    rng, code = np.random.default_rng(0), np.repeat(range(4), list(SIZES.values()))
    X = pd.DataFrame({"x": rng.normal(size=len(code)), "market": np.take(list(SIZES), code)})
    time = (rng.exponential(size=len(X)) / np.exp(np.take(LEVELS, code) + 0.6 * X["x"])) ** (
        1 / np.take(SHAPES, code)
    )
    return X, sf.outcome(np.minimum(time, 2), time < 2)


@pytest.fixture(scope="module")
def model(markets):
    return MultilevelFlow("market", flow=sf.hazards.Weibull(), draws=400, warmup=200, random_state=0).fit(
        *markets
    )


PROBES, TIMES = pd.DataFrame({"x": 0.5, "market": list(SIZES)}), [0.2, 0.6, 1.2]


def test_it_recovers_each_population_with_bands_that_follow_their_sizes(model, markets):
    assert model.diagnostics_["r_hat"] < 1.05 and model.diagnostics_["divergences"] == 0
    X, y = markets
    for row, name in enumerate("abc"):
        own = sf.hazards.Weibull().fit(X.loc[X["market"] == name, ["x"]], y[X["market"] == name])
        curves = [each.predict_distribution(PROBES).survival(TIMES)[row] for each in (model, own)]
        np.testing.assert_allclose(*curves, atol=0.03)
    # The 99% band by way of the 80% one: a few hundred draws hardly fix a 0.5% quantile.
    low, high = model.credible_band(PROBES, TIMES, level=0.8)
    reach = (high - low) / 2 * stats.norm.ppf(0.995) / stats.norm.ppf(0.9)
    assert np.all(np.abs(truth(PROBES, TIMES) - (low + high) / 2) < reach)
    low, high = model.credible_band(PROBES, TIMES, level=0.99)
    with pytest.warns(sf.SurvflowWarning, match="not seen in training"):
        unseen = np.ptp(model.credible_band(PROBES[:1].assign(market="other"), TIMES, level=0.99), axis=0)
    assert 2 * (high - low)[1, 1] < (high - low)[3, 1] < unseen[0, 1]


@pytest.mark.filterwarnings("ignore:The variational posterior")
def test_variational_inference_agrees_with_nuts(model, markets):
    quick = MultilevelFlow("market", flow=sf.hazards.Weibull(), inference="variational", random_state=0).fit(
        *markets
    )
    ours, exact = (np.array(each.credible_band(PROBES, TIMES, level=0.9)) for each in (quick, model))
    np.testing.assert_allclose(ours[:, :3], exact[:, :3], atol=0.03)
    # With 20 rows the posterior is far from normal: a long chain's band ends up to 0.034 from this one.
    np.testing.assert_allclose(ours[:, 3].mean(axis=0), exact[:, 3].mean(axis=0), atol=0.03)
    assert abs(quick.diagnostics_["elbo_gain"]) < 1


def test_its_distribution_is_coherent_and_survives_a_file(model, tmp_path):
    d, grid = model.predict_distribution(PROBES), np.linspace(0.1, 1.5, 201)
    np.testing.assert_allclose(
        integrate.simpson(d.density(grid), x=grid), -np.diff(d.survival([0.1, 1.5]))[:, 0], rtol=1e-6
    )
    np.testing.assert_allclose(
        d.incidence(d.quantile([0, 1e-6, 0.3, 0.6])), np.tile([0, 1e-6, 0.3, 0.6], (4, 1)), rtol=1e-8
    )
    model.save(tmp_path / "model.sf")
    np.testing.assert_array_equal(
        sf.load(tmp_path / "model.sf").credible_band(PROBES, TIMES), model.credible_band(PROBES, TIMES)
    )
    assert len(model.posterior_distributions(PROBES, 7)) == 7
    with pytest.raises(sf.InputError, match="fit with more draws"):
        model.posterior_distributions(PROBES, 10**6)
    with pytest.warns(sf.SurvflowWarning, match="have no population"):
        model.predict_distribution(PROBES.assign(market=None))


def test_the_sampled_density_is_the_stated_posterior(markets):
    """With competing causes, intervals and late entry; SciPy's priors, and a Jacobian by differentiation."""
    from numpyro import handlers
    from numpyro.infer.util import log_density

    X, time = markets[0][::8], markets[1]["time"][::8]
    cause = np.where(time < 2, 1 + np.arange(len(time)) % 2, 0)
    y = sf.outcome(
        time, cause=cause, entry=time / 3, upper=np.where(cause == 0, np.inf, time + 0.1 * (X["x"] > 0))
    )
    model = MultilevelFlow("market", flow=sf.hazards.Weibull())
    outcome, weights = model._start_fit(X, y, None, "entry", "upper", "cause")
    model._learn_columns(X, weights)
    model.flow_, rng = sf.hazards.Weibull().fit(X[["x"]], y), np.random.default_rng(0)
    shared, scales = model.flow_.predict_distribution(X), np.r_[1, [0.3] * 5]

    @jax.jit
    def ours(noise, free):
        point = {"noise": noise, "spreads": free}

        def natural(noise):
            sites = handlers.trace(handlers.substitute(hierarchy, point | {"noise": noise})).get_trace(data)
            return jax.numpy.concatenate([sites["center"]["value"][None], sites["parameters"]["value"]])

        values = natural(noise)
        return log_density(hierarchy, (data,), {}, point)[0], values, jax.jacfwd(natural)(noise)

    gaps = []
    with jax.enable_x64(True):
        data = gather_evidence(shared, model._observe(outcome), weights, model._codes(X), model._features(X))
        for _ in range(3):
            relative = rng.uniform(0.2, 2, (2, 3))
            density, values, jacobian = jax.device_get(
                ours(rng.normal(size=(5, 2, 6, 1)), np.log(np.expm1(relative)))
            )
            model.knots_, model.parameters_, model.mean_parameters_ = data.knots, values[None, 1:], values[1:]
            spread = relative[:, [0, 1, 1, 1, 1, 2]] * scales
            prior = (
                stats.halfnorm.logpdf(relative).sum()
                + np.log(-np.expm1(-relative)).sum()  # the slope of the softplus
                + stats.norm.logpdf(values[0], 0, scales).sum()
                + stats.norm.logpdf(values[1:], values[0], spread).sum()
            )
            gaps.append(
                density
                - prior
                - model.log_likelihood(X, y).sum()
                - np.linalg.slogdet(jacobian.reshape(60, 60))[1]
            )
    assert np.ptp(gaps) < 1e-6


def test_chains_that_disagree_are_flagged():
    chains = np.random.default_rng(0).normal(size=(2, 500, 1)) + np.array([0, 2])[:, None, None]
    with pytest.warns(sf.SurvflowWarning, match="may not have converged"):
        diagnose(chains, 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"population": "markte"}, "Did you mean 'market'"),
        ({"varying": ["z"]}, "varying names 'z'"),
        ({"inference": "vi"}, "one of"),
    ],
)
def test_bad_settings_are_named(markets, settings, message):
    with pytest.raises(sf.InputError, match=message):
        MultilevelFlow(**{"population": "market"} | settings).fit(*markets)
