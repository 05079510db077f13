import itertools

import numpy as np
import pytest
from scipy import optimize

import survflow as sf
from survflow.risk import minimize_shortfall

RNG = np.random.default_rng(0)
PRICES = RNG.uniform(1, 3, 6)
LOSSES, FRESH = RNG.normal(-0.1, 1, (2, 400, 6)) * RNG.uniform(0.5, 2, 6) + RNG.normal(0, 0.5, (2, 400, 1))


def textbook(bounds, budget):
    """The whole program, dense, as Rockafellar and Uryasev print it, at level 0.9."""
    found = optimize.linprog(
        np.r_[np.zeros(6), 1, np.full(400, 1 / 40)],
        np.c_[LOSSES, -np.ones(400), -np.eye(400)],
        np.zeros(400),
        np.r_[PRICES, np.zeros(401)][None],
        [budget],
        [*bounds, (None, None), *[(0, None)] * 400],
    )
    return found.fun if found.success else np.inf


def test_it_matches_the_whole_linear_program_in_any_unit():
    result = minimize_shortfall(LOSSES, PRICES, 5, 0.9, fresh=FRESH)
    assert result.shortfall == pytest.approx(textbook([(0, 1)] * 6, 5), rel=1e-7)
    assert PRICES @ result.weights == pytest.approx(5)
    assert result.fresh_shortfall == pytest.approx(np.sort(FRESH @ result.weights)[-40:].mean())
    assert result.fresh_interval[0] < result.fresh_shortfall < result.fresh_interval[1]
    np.testing.assert_allclose(
        minimize_shortfall(LOSSES * 1e9, PRICES * 1e9, 5e9, 0.9).weights, result.weights, atol=1e-6
    )


def test_tickets_match_a_search_of_every_subset():
    result = minimize_shortfall(LOSSES, PRICES, 3.5, 0.9, minimum_ticket=1.0, position_cap=1.5)
    best = min(
        textbook(
            [(1 / price, min(1, 1.5 / price)) if j in held else (0, 0) for j, price in enumerate(PRICES)], 3.5
        )
        for held in itertools.combinations(range(6), 3)
    )
    assert result.shortfall == pytest.approx(best, rel=1e-4)
    amounts = (PRICES * result.weights)[result.weights > 0]
    assert amounts.min() >= 1 - 1e-9 and amounts.max() <= 1.5 + 1e-9


def test_a_segment_cap_binds():
    segments = np.array(list("aaabbb"))
    free = (PRICES * minimize_shortfall(LOSSES, PRICES, 3, 0.9).weights)[:3].sum()
    capped = minimize_shortfall(LOSSES, PRICES, 3, 0.9, segment=segments, segment_cap={"a": free / 2})
    assert (PRICES * capped.weights)[:3].sum() == pytest.approx(free / 2)


@pytest.mark.parametrize(
    ("budget", "limits", "message"),
    [
        (100, {}, "Add names, or lower the budget"),
        (5, {"position_cap": 0.5}, "room for 3, .* Raise position_cap"),
        (5, {"segment": list("aaabbb"), "segment_cap": 2}, "room for 4, .* Raise segment_cap"),
        (5, {"minimum_ticket": 2.9}, "Lower minimum_ticket"),
        (1.5, {"minimum_ticket": 0.9, "position_cap": 1}, "No set of positions"),
        (5, {"segment": list("aaabbb"), "segment_cap": {"c": 1}}, "names 'c'"),
    ],
)
def test_an_infeasible_problem_says_what_to_loosen(budget, limits, message):
    with pytest.raises(sf.InputError, match=message):
        minimize_shortfall(LOSSES, PRICES, budget, 0.9, **limits)
