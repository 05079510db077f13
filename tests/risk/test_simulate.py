import functools

import jax
import jax.extend
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import survflow as sf
from survflow.risk import _pool, simulate
from survflow.risk._kernels import CARD_GROUP, Tile, column_sums, name_outcomes, name_sums, threefry


def conditional_pd(pd, correlation, factor):
    return special.ndtr((special.ndtri(pd) - np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))


def exact_tail(names, pd, correlation, level):
    """Value at risk and shortfall of the number of defaults, from a mixture of binomials."""
    factor, counts = np.linspace(-8, 8, 801), np.arange(names + 1)
    law = stats.binom.pmf(counts[:, None], names, conditional_pd(pd, correlation, factor))
    law = law @ special.softmax(-(factor**2) / 2)
    quantile = np.searchsorted(np.cumsum(law), level)
    return quantile, quantile + law @ np.maximum(counts - quantile, 0) / (1 - level)


@pytest.fixture(scope="module")
def mixed(exponential):
    """A pool that uses every option at once, over two tiles of names."""
    rng = np.random.default_rng(0)
    pool = {
        "d": exponential(rng.uniform(0.01, 0.2, 150)),
        "exposure": rng.lognormal(8, 1, 150),
        "lgd": stats.beta(2, 3),
        "horizon": [1, 2],
        "correlation": rng.uniform(0.05, 0.3, 150),
        "n": 4000,
        "dof": 6,
        "sector": np.arange(150) % 3,
        "sector_correlation": 0.5,
        "maturity": rng.uniform(0.5, 4, 150),
        "interest_rate": 0.08,
        "discount_rate": 0.03,
        "periods": 4,
    }
    return pool, simulate(**pool)


def test_the_hash_is_jaxs_threefry():
    key, counts = np.array([0x13198A2E, 0x03707344], np.uint32), np.arange(16, dtype=np.uint32) * 77777
    ours = np.concatenate(jax.jit(threefry)(key, counts[:8], counts[8:]))
    np.testing.assert_array_equal(ours, jax.extend.random.threefry_2x32(key, counts))


@pytest.mark.parametrize("kernel", [column_sums, name_outcomes, name_sums])
def test_kernels_export_for_cuda(kernel):
    def ones(*shape, dtype=np.float32):
        return np.ones(shape, dtype)

    tile = Tile(ones(16, dtype="u4"), ones(16, dtype="i4"), ones(16), ones(16, 2), ones(16, 2), ones(16, 5))
    arguments = (ones(2, 2, dtype="u4"), tile, ones(8, dtype="u4"), ones(8, 2), ones(8))
    if kernel is column_sums:
        tiles = jax.tree.map(lambda array: np.stack([array, array]), tile)
        arguments = (arguments[0], tiles, arguments[2], ones(8, 2, 2), ones(8, 2))
    if kernel is name_sums:
        arguments = (*arguments[:2], *(array[None] for array in arguments[2:]), ones(1, 8, 2))
    kernel = kernel if kernel is name_outcomes else jax.jit(functools.partial(kernel, CARD_GROUP))
    assert "callback" not in jax.export.export(kernel, platforms=["cuda"])(*arguments).mlir_module()


def test_without_correlation_defaults_are_binomial(exponential):
    result = simulate(exponential([0.1] * 50), 200.0, 0.45, 1.0)
    np.testing.assert_allclose(result.losses, 90 * result.defaults, rtol=1e-15)
    seen = np.bincount(np.minimum(result.defaults, 14))
    law = np.r_[stats.binom.pmf(np.arange(14), 50, 0.1), stats.binom.sf(13, 50, 0.1)]
    assert stats.chisquare(seen, law * seen.sum()).pvalue > 0.01
    assert result.value_at_risk(0.99) == pytest.approx(90 * stats.binom.ppf(0.99, 50, 0.1))
    assert result.exact_expected_loss == pytest.approx(450)


def test_a_large_uniform_book_has_vasiceks_quantile(exponential):
    result = simulate(exponential([0.02] * 10_000), 1e-4, 1.0, 1.0, 0.2, n=20_000, importance=0.999)
    assert result.value_at_risk(0.999) == pytest.approx(
        conditional_pd(0.02, 0.2, special.ndtri(0.001)), rel=0.02
    )
    assert result.expected_loss == pytest.approx(0.02, rel=0.03)


@pytest.mark.parametrize(("importance", "level"), [(None, 0.95), (0.999, 0.999)])
def test_intervals_cover_at_their_rate(exponential, importance, level):
    # A small random loss given default would blur the oracle, so the quantile is judged on its lattice.
    quantile, shortfall = exact_tail(128, 0.05, 0.25, level)
    covered = []
    for seed in range(200):
        result = simulate(exponential([0.05] * 128), 1, 1, 1, 0.25, 4096, seed, importance=importance)
        bounds = [
            result.interval("expected_loss", confidence=0.9),
            result.interval("expected_shortfall", level, confidence=0.9),
            result.interval("value_at_risk", level, confidence=0.9),
        ]
        covered.append(
            [
                low <= truth <= high
                for (low, high), truth in zip(bounds, (6.4, shortfall, quantile), strict=True)
            ]
        )
    rates = np.mean(covered, axis=0)
    np.testing.assert_allclose(rates[:2], 0.9, atol=0.055)
    assert rates[2] > 0.9


def test_the_value_at_risk_interval_covers_for_a_continuous_loss():
    from survflow.risk import WeightedDraws

    rng, covered = np.random.default_rng(0), []
    for _ in range(500):
        values = rng.normal(2, 1, 2000)
        low, high = WeightedDraws(values, np.exp(2 - 2 * values)).quantile_interval(0.99, special.ndtri(0.95))
        covered.append(low <= special.ndtri(0.99) <= high)
    assert np.mean(covered) == pytest.approx(0.9, abs=0.035)


@pytest.mark.parametrize("options", [{}, {"dof": 4}])
def test_importance_sampling_cuts_the_variance_fifty_times(exponential, options):
    def variance(n, importance):
        result = simulate(exponential([0.02] * 512), 1, 1, 1, 0.2, n, importance=importance, **options)
        return n * np.ptp(result.interval("expected_shortfall", 0.999)) ** 2

    assert variance(100_000, None) > 50 * variance(10_000, 0.999)


@pytest.mark.parametrize("dof", [None, 3])
def test_the_copula_keeps_each_margin_and_joins_pairs_as_scipy_does(exponential, dof):
    pds, n = np.array([0.3, 0.1, 0.2]), 200_000
    result = simulate(
        exponential(pds), 1, 1, 1, 0.5, n, dof=dof, sector=["a", "a", "b"], sector_correlation=0.4
    )
    hit = result.name_losses()
    np.testing.assert_allclose(hit.mean(axis=0), pds, atol=3.5 * 0.46 / np.sqrt(n))
    for other, correlation in ((1, 0.5), (2, 0.2)):
        shape, pair = [[1, correlation], [correlation, 1]], pds[[0, other]]
        if dof is None:
            both = stats.multivariate_normal(cov=shape).cdf(stats.norm.ppf(pair))
        else:
            both = stats.multivariate_t(shape=shape, df=dof, seed=0).cdf(stats.t.ppf(pair, dof))
        assert np.mean(hit[:, 0] * hit[:, other]) == pytest.approx(both, abs=0.002)


def test_a_pinned_factor_gives_the_conditional_probability(exponential):
    d = exponential([0.02] * 100)
    result = simulate(d, 1, 1, 1, 0.2, 20_000, factor_quantile=0.99)
    assert result.exact_expected_loss == pytest.approx(100 * conditional_pd(0.02, 0.2, special.ndtri(0.01)))
    student = simulate(d, 1, 1, 1, 0.2, 20_000, factor_quantile=0.99, dof=4, importance=0.99)
    for each in (result, student):
        low, high = each.interval("expected_loss", confidence=0.999)
        assert low < each.exact_expected_loss < high


def test_certain_and_impossible_defaults():
    d = sf.step_distribution([0.5], np.exp([[0.0], [-700.0]] * 60), 1.0)
    result = simulate(d, np.tile([1000.0, 1.0], 60), 1, 1, 0.3, dof=2)
    assert set(result.losses) == {60.0}


def test_draws_do_not_depend_on_the_block_size_or_on_their_number(mixed):
    pool, result = mixed
    np.testing.assert_array_equal(
        simulate(**pool | {"block_size": 64, "n": 1000}).losses, result.losses[:1000]
    )
    assert not np.array_equal(simulate(**pool | {"seed": 1}).losses, result.losses)


def test_a_cards_shapes_give_the_same_draws_in_any_block(mixed, monkeypatch):
    pool, result = mixed
    expected = result.contributions(0.9)
    monkeypatch.setattr(_pool, "on_accelerator", lambda: True)
    found = simulate(**pool)
    np.testing.assert_allclose(found.losses, result.losses, rtol=1e-5)
    np.testing.assert_allclose(found.contributions(0.9), expected, rtol=1e-5)
    np.testing.assert_array_equal(simulate(**pool | {"block_size": 64, "n": 100}).losses, found.losses[:100])


def test_names_add_up_to_the_pool_at_each_horizon(mixed):
    for horizon in (1, 2):
        result = mixed[1].at(horizon)
        np.testing.assert_allclose(result.name_losses().sum(axis=1), result.losses, rtol=1e-5)
        events = pd.concat(result.default_events())
        np.testing.assert_allclose(
            np.bincount(events["draw"], events["loss"], 4000), result.losses, rtol=1e-5
        )
        assert (events["time"] - 0.5 < mixed[0]["maturity"][events["name"]]).all()
        low, high = result.interval("expected_loss", confidence=0.999)
        assert low < result.exact_expected_loss < high


def test_contributions_are_tail_means_and_add_up(mixed):
    pool, result = mixed
    parts = result.contributions(0.99)
    worst = np.argsort(result.losses)[-40:]
    np.testing.assert_allclose(parts, result.name_losses()[worst].mean(axis=0), rtol=1e-5, atol=1e-6)
    assert result.contributions(0.99, by=pool["sector"]).sum() == pytest.approx(
        result.losses[worst].mean(), rel=1e-12
    )


def test_equal_names_share_a_shortfall_with_ties(exponential):
    result = simulate(exponential([0.05] * 4), 1, 1, 1, 0.2, importance=0.99)
    np.testing.assert_allclose(result.contributions(0.99), exact_tail(4, 0.05, 0.2, 0.99)[1] / 4, rtol=0.04)


def test_tranches_add_up_to_the_pool_and_match_the_binomial_law(exponential):
    result = simulate(exponential([0.1] * 50), 2.0, 1.0, 1.0)
    table = result.tranches([0.1, 0.2])
    assert table["expected_loss"].sum() == pytest.approx(result.expected_loss, rel=1e-12)
    counts = np.arange(51)
    assert table["expected_loss"][1] == pytest.approx(
        stats.binom.pmf(counts, 50, 0.1) @ np.clip(2 * counts - 10, 0, 10), rel=0.02
    )
    np.testing.assert_allclose(table["loss_probability"], stats.binom.sf([0, 5, 10], 50, 0.1), atol=0.004)


def test_default_counts_through_time(exponential):
    table = simulate(exponential([0.1] * 100), 1, 1, 4, periods=4).default_counts([0.9])
    pds = 1 - 0.9 ** np.arange(1, 5)
    np.testing.assert_allclose(table["mean"], 100 * pds)
    np.testing.assert_array_equal(table["q90"], stats.binom.ppf(0.9, 100, pds))


def test_an_amortising_discounted_loan_that_may_prepay(exponential):
    default, prepay = -np.log(0.99), -np.log(0.97)
    d = sf.competing_risks({"prepaid": exponential([0.03] * 100), "default": exponential([0.01] * 100)})
    result = simulate(d, 1000, 0.5, 48, n=4000, maturity=36, interest_rate=0.01, discount_rate=0.004)
    payment = 1000 * 0.01 / (1 - 1.01**-36)

    def density_of_loss(t):
        balance = 1000 * 1.01**t - payment * (1.01**t - 1) / 0.01
        return 0.5 * balance * 1.004**-t * default * np.exp(-(default + prepay) * t)

    truth = 100 * integrate.quad(density_of_loss, 0, 36)[0]
    assert result.exact_expected_loss == pytest.approx(truth, rel=5e-4)
    assert result.expected_loss == pytest.approx(truth, rel=0.015)
    straight = simulate(d, lambda t: np.maximum(1 - t / 36, 0), 1, 36, n=4000).exact_expected_loss
    assert simulate(d, 1, 1, 36, n=4000, maturity=36, interest_rate=0).exact_expected_loss == pytest.approx(
        straight
    )


def test_severity_may_be_a_pareto_tail_or_a_distribution_for_each_name(exponential):
    tail = stats.genpareto(0.3, scale=2)
    result = simulate(exponential([0.5]), 1, tail, 1)
    assert stats.kstest(result.losses[result.losses > 0], tail.cdf).pvalue > 0.01
    assert result.exact_expected_loss == pytest.approx(0.5 * tail.mean(), rel=1e-4)
    sizes = exponential(1 - np.exp([-1.0, -0.1]))
    np.testing.assert_allclose(
        simulate(exponential([0.5, 0.5]), 1, sizes, 1, n=50_000).name_losses().mean(axis=0),
        [0.5, 5],
        rtol=0.03,
    )
    assert simulate(
        exponential([0.5, 0.5]), 1, pd.Series([0.2, 0.4]), 1
    ).exact_expected_loss == pytest.approx(0.3)


def test_a_list_of_distributions_is_a_mixture(exponential):
    result = simulate([exponential([0.02] * 100), exponential([0.3] * 100)], 1, 1, 1, n=20_000)
    assert result.value_at_risk(0.95) == stats.binom.ppf(0.9, 100, 0.3)
    assert result.exact_expected_loss == pytest.approx(16)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"d": np.ones(2)}, "must be a Distribution"),
        ({"lgd": 45}, "as in 0.45"),
        ({"lgd": stats.norm()}, "negative, missing or infinite"),
        ({"exposure": [1, -1]}, "exposure is negative or not finite in row 1"),
        ({"exposure": [1, 2, 3]}, "3 values for 2 rows"),
        ({"horizon": 0}, "positive, finite"),
        ({"correlation": 1}, r"outside \[0, 1\)"),
        ({"sector": [0, 1]}, "sector_correlation"),
        ({"factor_quantile": 0.99}, "moves nothing"),
        ({"interest_rate": 0.1}, "finite maturity"),
        ({"cause": "default"}, "no competing causes"),
    ],
)
def test_bad_input_is_named(exponential, change, message):
    with pytest.raises(sf.InputError, match=message):
        simulate(**{"d": exponential([0.1, 0.2]), "exposure": 1, "lgd": 1, "horizon": 1} | change)


def test_thin_tails_and_far_horizons_are_flagged():
    with pytest.warns(sf.ExtrapolationWarning, match="beyond the model's follow-up"):
        result = simulate(sf.step_distribution([0.5], [np.exp(-0.1)], 1.0), 1, 1, 2, n=2000)
    with pytest.warns(sf.SurvflowWarning, match="Fewer than 10"):
        result.expected_shortfall(0.999)
