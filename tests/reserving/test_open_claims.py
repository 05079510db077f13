import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.reserving import open_claim_reserves


def claims(rows=6000, window=12, seed=0):
    """Durations and amounts are exponential, so what remains of either has a known mean."""
    generator = np.random.default_rng(seed)
    X = pd.DataFrame({"line": generator.choice(["motor", "injury"], rows)}, index=np.arange(rows) + 500)
    size = np.where(X.line == "injury", 5.0, 1.0)
    time, age = generator.exponential(1, rows), generator.uniform(0, window, rows)
    return X, sf.outcome(np.minimum(time, age), time <= age), time, size, generator


@pytest.mark.parametrize("censoring", [None, sf.censoring.Beran(bandwidth=0.5)])
def test_an_older_claim_is_reserved_for_more(censoring):
    X, y, time, size, _ = claims(2000)
    result = open_claim_reserves(X, y, size * time * y["event"], censoring=censoring, min_comparable=1)
    truth = (size * (y["time"] + 1))[~y["event"]]
    assert result.claims.index.tolist() == X.index[~y["event"]].tolist()
    assert np.median(np.abs(result.claims.reserve / truth - 1)) < 0.05
    assert result.payment_interval[0] < result.interval[0] < result.reserve < result.payment_interval[1]
    assert result.reserve == pytest.approx(result.claims.reserve.sum())


def test_the_interval_mostly_holds_the_expected_payments():
    held = []
    for seed in range(12):
        X, y, time, size, _ = claims(2000, seed=seed)
        paid = size * time * y["event"]
        low, high = open_claim_reserves(X, y, paid, resamples=80, min_comparable=1).interval
        held.append(low < (size * (y["time"] + 1))[~y["event"]].sum() < high)
    assert sum(held) >= 8


def test_what_is_paid_is_a_floor_and_is_not_reserved_again():
    X, y, _, size, generator = claims()
    final = generator.exponential(size)
    result = open_claim_reserves(X, y, np.where(y["event"], final, size), resamples=100, min_comparable=1)
    remaining = result.claims.reserve / size[~y["event"]]
    assert remaining.mean() == pytest.approx(1, abs=0.08)
    assert (result.claims.upper / size[~y["event"]]).median() == pytest.approx(-np.log(0.025), rel=0.2)
    assert result.claims.ultimate.tolist() == pytest.approx(result.claims.paid + result.claims.reserve)


def test_claims_that_close_at_no_cost_count_while_nothing_is_paid():
    y = sf.outcome(np.r_[np.full(400, 2.0), 1, 1], np.arange(402) < 400)
    result = open_claim_reserves(None, y, np.r_[np.tile([0.0, 10.0], 200), 0, 1])
    assert result.claims.reserve.tolist() == pytest.approx([5, 9], abs=0.1)


def test_claims_beyond_the_data_are_reserved_with_a_warning():
    time = np.r_[np.arange(1.0, 101), np.full(10, 500), 1]
    amount = np.r_[np.arange(1.0, 101), np.zeros(10), 1e6]
    with pytest.warns(sf.SurvflowWarning) as caught:
        result = open_claim_reserves(None, sf.outcome(time, np.arange(111) < 100), amount, min_comparable=10)
    assert "of the open ones, take longer" in str(caught[0].message)
    assert "11 of 11 open claims" in str(caught[1].message)
    assert result.claims.unusual.all()
    assert result.claims.reserve.tolist() == pytest.approx([95.5] * 10 + [5.5], abs=0.3)


def test_a_few_outlasting_claims_are_announced_when_they_are_many_of_the_open_ones():
    y = sf.outcome(np.r_[np.linspace(1, 9, 960), np.full(20, 0.5), np.full(20, 10)], np.arange(1000) < 960)
    with pytest.warns(sf.SurvflowWarning) as caught:
        open_claim_reserves(None, y, 1.0 * y["event"], resamples=2)
    assert "2.0% of claims, or 51% of the open ones" in str(caught[0].message)


def test_no_open_claim_needs_no_reserve():
    result = open_claim_reserves(None, sf.outcome(np.arange(20), True), np.ones(20), resamples=2)
    assert (result.reserve, result.interval, len(result.claims)) == (0, (0, 0), 0)


@pytest.mark.parametrize(
    ("settled", "last", "message"),
    [(5, 1, "Only 5 claims are settled"), (15, np.nan, "missing in row 19"), (15, -1, "negative")],
)
def test_bad_claims_are_named(settled, last, message):
    with pytest.raises(sf.InputError, match=message):
        open_claim_reserves(
            None, sf.outcome(np.arange(20), np.arange(20) < settled), np.r_[np.ones(19), last]
        )
