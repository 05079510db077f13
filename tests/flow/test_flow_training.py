"""Populations, validation rows, callbacks and warm starts."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.data import Outcome
from survflow.flow import Job, fit_together
from survflow.flow._later_rows import count_events, refuse_training_rows
from survflow.flow.training import _population

TIMES = [0.3, 1.0, 2.0]


def quick(**settings):
    return sf.FlowSurvival(**{"random_state": 0, "max_steps": 75} | settings)


def curves(model, X):
    return model.predict_distribution(X).survival(TIMES)


def stop_at(step):
    def callback(check):
        if check["step"] >= step:
            raise StopIteration

    return callback


def book(rows, seed, grades="AB", regions=0):
    """Grade C and region 30 have a far higher hazard."""
    generator = np.random.default_rng(seed)
    X = pd.DataFrame({"grade": generator.choice(list(grades), rows), "debt": generator.lognormal(size=rows)})
    risk = 0.7 * np.log(X.debt) + 1.5 * (X.grade == "C")
    if regions:
        region = np.minimum(generator.integers(regions, size=rows), 30)
        X["region"], risk = [f"r{code}" for code in region], risk + np.sin(region) + 2.5 * (region == 30)
    life = generator.exponential(np.exp(-risk))
    return X, sf.outcome(life.clip(max=3), life <= 3)


@pytest.fixture(scope="module")
def fitted():
    return quick(max_steps=150, warm_start=True).fit(*book(500, 0))


def test_a_fit_in_a_population_is_the_fit_alone_whatever_the_others_do(monkeypatch):
    X, y = book(500, 0)
    jobs = [
        (quick(max_steps=150), Job(X[:400], y[:400])),
        (
            quick(learning_rate=0.005, penalty=10, random_state=1),
            Job(X[100:], y[100:], np.linspace(1, 2, 400)),
        ),
        (quick(), Job(X, y, callback=stop_at(25))),
        (quick(learning_rate=1e30), Job(X, y)),
        (quick(), Job(X[:3], y[:3])),
    ]
    sizes, start = [], _population._Population.__init__
    monkeypatch.setattr(
        _population._Population, "__init__", lambda self, fits: sizes.append(len(fits)) or start(self, fits)
    )
    together = dict(fit_together(copy.deepcopy(jobs), most_bytes=np.inf))
    assert sizes == [4] and list(together)[:3] == [4, 2, 1]
    assert "diverged" in str(together[3]) and "5 distinct rows" in str(together[4])
    for position, (model, job) in enumerate(jobs[:3]):
        alone = model.fit(job.X, job.y, job.sample_weight, callback=job.callback)
        assert len(alone.history_) == len(together[position].history_)
        np.testing.assert_allclose(curves(together[position], X), curves(alone, X), atol=1e-3)


def test_a_callback_gets_every_check_and_can_end_the_fit():
    X, y = book(500, 0)
    checks = []
    assert quick().fit(X, y, callback=checks.append).history_ == checks
    assert [check["step"] for check in checks] == [25, 50, 75]
    assert quick().fit(X, y, callback=stop_at(50)).history_ == checks[:2]
    with pytest.raises(sf.InputError, match="callback must be a function"):
        quick().fit(X, y, callback="print")


def test_validation_rows_are_scored_and_never_trained_on():
    (X, y), (later, outcomes) = book(500, 0), book(200, 1)
    model = quick().fit(X, y, validation=(later, outcomes))
    members = [copy.copy(model) for _ in range(5)]
    for index, member in enumerate(members):
        member.ensemble_ = model.ensemble_.of_member(index)
    scores = np.mean([member.log_likelihood(later, outcomes) for member in members], axis=0)
    in_own_unit = -scores - outcomes["event"] * np.log(model.ensemble_.time_scale.unit)
    assert model.history_[-1]["held_out_loss"] == pytest.approx(in_own_unit.mean(), abs=1e-3)
    other = quick().fit(X, y, validation=(*book(100, 2), np.arange(100)))
    np.testing.assert_array_equal(curves(other, X), curves(model, X))  # both keep the last, settling point
    for given, message in [
        (later, "validation must be"),
        ((later[["grade"]], outcomes), "In the validation rows: X lacks the column 'debt'"),
        ((later, sf.outcome(30 * outcomes["time"], outcomes["event"])), "Check the unit of time"),
        ((X, y), "also training rows"),
        ((pd.concat([later, X[:100]]), np.r_[outcomes, y[:100]]), "also training rows"),
        ((later, outcomes[:5]), "In the validation rows: X has 200 rows"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            quick().fit(X, y, validation=given)


def in_steps(y, unit=1):
    return sf.outcome(np.ceil(8 * y["time"]) / unit, y["event"])


def test_later_rows_in_another_unit_are_noticed():
    (X, y), (later, outcomes) = book(500, 0), book(200, 1)
    with pytest.raises(sf.InputError, match=r"validation rows: The times are finer .* in steps of 1"):
        quick().fit(X, in_steps(y), validation=(later, in_steps(outcomes, 12)))
    model = quick(max_steps=1, warm_start=True)
    with pytest.warns(sf.SurvflowWarning, match="outside the training range of 'debt'"):
        model.fit(X, in_steps(y), validation=(later.assign(debt=100 * later.debt), in_steps(outcomes)))
    with pytest.raises(sf.InputError, match="finer than those of the earlier fit"):
        model.fit(later, in_steps(outcomes, 12))


@pytest.mark.parametrize("levels", [2, 10, 50, 300, 2000])
@pytest.mark.parametrize("as_counts", [False, True])
def test_rows_that_are_alike_by_chance_are_not_taken_for_training_rows(levels, as_counts):
    def events(rows, seed):
        cells = np.random.default_rng(seed).geometric([1 / levels, 0.3], (rows, 2)).astype(float)
        cells, counts = np.unique(cells, axis=0, return_counts=True) if as_counts else (cells, np.ones(rows))
        return count_events(cells[:, :1], Outcome.parse(sf.outcome(cells[:, 1], True)), counts)

    for seed, (rows, held) in enumerate([(20, 500), (300, 300), (3000, 100), (1000, 5000)]):
        refuse_training_rows(events(rows, seed), events(held, seed + 9))


@pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")
@pytest.mark.parametrize("name", ["large", "monotone"])
def test_a_warm_start_begins_at_a_saved_model_even_with_new_levels(name):
    path = Path(__file__).parents[1] / "saved" / f"FlowSurvival-{name}.sf"
    model, generator = sf.load(path), np.random.default_rng(0)
    X = pd.DataFrame(
        {
            column.name: generator.choice(column.levels or np.linspace(column.low, column.high, 50), 300)
            for column in model.schema_.columns
        }
    )
    before, y = curves(model, X), sf.outcome(generator.exponential(5, 300), True)
    changed = X.assign(grade=X.grade.where(X.index > 9, "new"), gearing=X.gearing.where(X.index < 290))
    model.set_params(warm_start=True, learning_rate=1e-9, max_steps=1, fine_detail=False).fit(changed, y)
    np.testing.assert_allclose(curves(model, X), before, atol=2e-4)


def test_a_warm_start_learns_new_levels(tmp_path):
    quick(max_steps=150, members=2).fit(*book(600, 0, regions=30)).save(tmp_path / "model.sf")
    model = sf.load(tmp_path / "model.sf").set_params(warm_start=True).fit(*book(800, 1, "ABC", 36))
    rows = pd.DataFrame({"debt": 1.0, "grade": ["A", "C", "A"], "region": ["r0", "r0", "r30"]})
    usual, *new = np.log(model.predict_distribution(rows).cumulative_hazard([0.2])[:, 0])
    np.testing.assert_allclose(np.array(new) - usual, 1.5, atol=0.6)


def test_a_warm_start_refuses_by_name_and_keeps_the_earlier_fit(fitted):
    X, y = book(100, 1)
    model, before = copy.deepcopy(fitted), curves(fitted, X)
    for settings, table, message in [
        ({}, X.rename(columns={"debt": "loan"}), "has the new column 'loan' and lacks the column 'debt'"),
        ({}, X.assign(debt="high"), "'debt' held numbers"),
        ({}, X.assign(debt=1000 * X.debt), "'debt' ran from .* Check its unit"),
        ({"hidden": (8,)}, X, "hidden has changed"),
        ({"base": "gumbel"}, X, "base.* has changed"),
        ({"linear": ["debt"]}, X, "linear has changed"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            model.set_params(**fitted.get_params() | settings).fit(table, y)
        np.testing.assert_array_equal(curves(model, X), before)
    with pytest.raises(sf.InputError, match="Check the unit of time"):
        copy.deepcopy(fitted).fit(X, sf.outcome(30 * y["time"], y["event"]))
    with pytest.warns(sf.SurvflowWarning, match="'grade' has none of the earlier fit's levels"):
        copy.deepcopy(fitted).fit(X.assign(grade=X.grade.map({"A": "1", "B": "2"})), y)
