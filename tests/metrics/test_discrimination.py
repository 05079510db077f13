import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sksurv import metrics as peer

import survflow as sf
from survflow import metrics
from survflow.censoring import KaplanMeier
from survflow.hazards import Cox, Weibull


def test_concordance_matches_r_on_tied_data(tied):
    # R: concordance(Surv(time, event) ~ age, d, reverse = TRUE, ...) with the arguments beside each value
    y, late = sf.outcome(tied.time, tied.event), sf.outcome(tied.time, tied.event, entry=tied.entry)
    assert metrics.concordance(y, tied.age) == pytest.approx(0.656837607)
    assert metrics.concordance(late, tied.age) == pytest.approx(0.624630056)  # Surv(entry, time, event)
    weighted = metrics.concordance(y, tied.age, sample_weight=tied.weight)
    assert weighted == pytest.approx(0.664705714)  # weights = weight
    assert metrics.uno_concordance(y, tied.age) == pytest.approx(0.647406723)  # timewt = "n/G2"
    assert metrics.uno_concordance(y, tied.age, horizon=15) == pytest.approx(0.661743309)  # and ymax = 15


def test_scikit_survival_agrees_without_ties(design):
    train, test = design(900, seed=1), design(200)
    y, risk, times = test.y, test.X.sum(axis=1).round(1), np.array([0.2, 0.5, 1.0, 2.0])
    assert metrics.concordance(y, risk) == pytest.approx(
        peer.concordance_index_censored(y["event"], y["time"], risk)[0]
    )
    uno = peer.concordance_index_ipcw(train.y, y, risk, tau=2)[0]
    assert metrics.uno_concordance(y, risk, train.y, horizon=2) == pytest.approx(uno)
    for marker in (risk, risk[:, None] + np.outer(test.X[:, 1], times)):
        areas, mean = peer.cumulative_dynamic_auc(y, y, marker, times)
        assert metrics.dynamic_auc(y, marker, times) == pytest.approx(areas)
        assert metrics.integrated_auc(
            y, marker[..., ::-1] if marker.ndim == 2 else marker, times[::-1]
        ) == pytest.approx(mean)


def by_pairs(rows):
    """C for cause 1, from its definition."""
    agree = pairs = 0.0
    for (t, cause, _, risk, w), (u, other, entry, rival, v) in itertools.permutations(rows, 2):
        at_risk = (u > t or (u == t and other == 0)) and (entry < t or entry == 0)
        if cause == 1 and (at_risk or (other == 2 and u <= t)):
            agree, pairs = agree + w * v * (np.sign(risk - rival) + 1) / 2, pairs + w * v
    return agree / pairs if pairs else None


ROW = st.tuples(st.integers(0, 4), st.integers(0, 2), st.integers(0, 4), st.integers(0, 3), st.integers(1, 3))


@given(st.lists(ROW, max_size=12))
def test_every_concordance_counts_the_right_pairs(rows):
    rows = [(t, c, max(min(e, t - (c > 0)), 0), r, w / 3) for t, c, e, r, w in [(2, 1, 0, 1, 1), *rows]]
    time, cause, entry, risk, weight = np.array(rows).T
    y, settings = sf.outcome(time, cause=cause, entry=entry), {"cause": 1, "sample_weight": weight}
    forms = [
        lambda: metrics.concordance(y, risk, **settings),
        lambda: metrics.antolini_concordance(y, 1 - risk / 3, [1], **settings),
        lambda: metrics.uno_concordance(y, risk, lambda t, X: np.ones(len(t)), **settings),
    ]
    for form in forms:
        if (expected := by_pairs(rows)) is None:
            with pytest.raises(sf.InputError, match="No pair of rows is comparable"):
                form()
        else:
            assert form() == pytest.approx(expected)


def test_both_forms_of_uno_agree_with_entries_and_causes(tied):
    y = sf.outcome(tied.time, cause=tied.cause, entry=tied.entry)
    flipped = sf.outcome(tied.time - tied.event / 2, 1 - tied.event, entry=tied.entry)
    curve = KaplanMeier().fit(None, flipped).predict_distribution(tied)
    fast, slow = (metrics.uno_concordance(y, tied.age, model, cause=2, horizon=20) for model in (None, curve))
    assert fast == pytest.approx(slow)


def test_antolini_follows_crossing_curves():
    y, survival = sf.outcome([1, 2, 3], True), [[0.5, 0.4], [0.9, 0.1], [0.8, 0.7]]
    assert metrics.antolini_concordance(y, survival, [1, 2]) == 1
    assert metrics.antolini_concordance(y, survival, [2, 1]) == pytest.approx(1 / 3)


def test_antolini_is_harrell_under_proportional_hazards(design):
    data = design(200)
    model = Weibull().fit(data.X, data.y)
    curves = model.predict_distribution(data.X)
    assert metrics.antolini_concordance(data.y, curves) == pytest.approx(model.score(data.X, data.y))
    assert metrics.dynamic_auc(data.y, curves, 1) == metrics.dynamic_auc(data.y, model.predict(data.X), 1)


def test_conditional_weights_recover_the_uncensored_scores(design):
    replicates = [design(2000, dependence=-1.5, seed=seed) for seed in range(6)]
    for score in (
        lambda data, y, **settings: metrics.uno_concordance(y, data.rate, horizon=0.5, **settings),
        lambda data, y, **settings: metrics.dynamic_auc(y, data.rate, 0.5, **settings),
    ):
        truth = np.mean([score(data, data.complete) for data in replicates])
        conditional = np.mean([score(data, data.y, censoring=Cox(), X=data.X) for data in replicates])
        marginal = np.mean([score(data, data.y) for data in replicates])
        known = np.mean([score(data, data.y, censoring=data.uncensored, X=data.X) for data in replicates])
        assert abs(known - truth) < 0.012
        # Against the true weights on the same rows, the noise of the censoring cancels.
        assert abs(conditional - known) < 0.006 < abs(marginal - known)


def test_an_undefined_auc_names_its_time():
    with pytest.raises(sf.InputError, match="time 1 is undefined: no row has had the event"):
        metrics.dynamic_auc(sf.outcome([2, 3], True), [1, 0], [1, 2])


def test_kernels_export_for_cuda():
    floats, ints, table = np.ones(8, np.float32), np.arange(8, dtype=np.int32), np.ones((2, 8), np.float32)
    arguments = {
        "auc_pairs": (floats, floats, ints, ints),
        "bin_shares": (floats,) * 3,
        "binomial_terms": (table,) * 3,
        "brier_terms": (table,) * 3,
        "ordered_pairs": (table,) * 4,
        "weight_below": (ints, floats, ints, ints),
    }
    for name in metrics.kernels.__all__:
        assert jax.export.export(getattr(metrics.kernels, name), platforms=["cuda"])(
            *arguments[name]
        ).platforms == ("cuda",)


def test_the_counting_kernel_matches_its_definition():
    rank, stop, query = np.random.default_rng(0).integers(13, size=(3, 13))
    weight = np.arange(13.0)
    expected = [
        weight[:end] @ (np.sign(value - rank[:end]) + 1) / 2 for end, value in zip(stop, query, strict=True)
    ]
    assert metrics.kernels.weight_below(rank, weight, stop, query).tolist() == expected
