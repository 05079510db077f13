"""Models that read the past, whose answers are simulated."""

import itertools

import numpy as np
import pandas as pd
import pytest
from chains import STATES, months, outcome_of, stays
from scipy import integrate

import survflow as sf
from survflow.cli import main
from survflow.hazards import Cox, Weibull

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")

TABLE = months(1500)
X, Y = TABLE[["dose"]], outcome_of(TABLE)


@pytest.fixture(scope="module")
def flow():
    signs = {"ill": {"dose": 1}}
    return sf.MultiState(sf.FlowSurvival(members=2, monotone=signs, max_steps=300, random_state=0)).fit(X, Y)


@pytest.fixture(scope="module")
def weibull():
    return sf.MultiState(Weibull(alpha=1), past=True, clock="state").fit(X, Y)


@pytest.fixture(scope="module")
def cox():
    return sf.MultiState(Cox(alpha=1), past=True).fit(X, Y)


def as_rows(states, doses):
    pairs = enumerate(itertools.pairwise(states))
    rows = [(t, t + 1, a, b if b != a else None, doses[t]) for t, (a, b) in pairs if a != "dead"]
    return pd.DataFrame(rows, columns=["start", "stop", "state", "entered", "dose"])


@pytest.mark.parametrize("name", ["flow", "weibull", "cox"])
def test_the_process_is_the_sum_over_all_histories(name, request):
    model, before, doses = request.getfixturevalue(name), ["well", "ill", "well", "well"], [0] * 5 + [1] * 3
    futures = [
        f
        for f in itertools.product(STATES, repeat=5)
        if f.count("dead") == 0 or set(f[f.index("dead") :]) == {"dead"}
    ]
    table = pd.concat(
        [as_rows([*before, *f], doses).assign(id=k) for k, f in enumerate(futures)], ignore_index=True
    )
    logs = pd.Series(model.log_likelihood(table[["dose"]], outcome_of(table)))
    chance = np.exp(logs[table.start >= 3].groupby(table.id).sum()).to_numpy()
    assert chance.sum() == pytest.approx(1)
    paths, seen = np.array(futures), as_rows(before, doses).assign(id=0)
    process = model.predict_process(
        seen[["dose"]], outcome_of(seen), path=pd.DataFrame({"start": [2], "dose": [1]})
    )
    exact = [chance @ (paths[:, -1] == state) for state in STATES]
    errors = process.simulation_error("occupation", [5])[0, 0]
    assert np.all((errors > 0) & (errors < 0.01))
    assert np.all(np.abs(process.occupation([5])[0, 0] - exact) < 4.5 * errors + 2e-4)
    # Until its first illness a subject has one past only, so nothing is left to chance.
    assert process.incidence([5], "ill")[0, 0] == pytest.approx(
        chance @ (paths == "ill").any(axis=1), abs=2e-4
    )
    last = process.sample(3000, 5).groupby("draw").tail(1)
    shares = last.entered.fillna(last.state).value_counts(normalize=True)[STATES]
    np.testing.assert_allclose(shares, exact, atol=4.5 * 0.5 / np.sqrt(3000))


def test_the_flow_learns_from_the_past_what_a_markov_model_cannot(flow):
    new = months(1500, seed=1)
    markov = sf.MultiState(Weibull()).fit(X, Y)
    assert flow.score(new[["dose"]], outcome_of(new)) > markov.score(new[["dose"]], outcome_of(new)) + 0.02
    truth = (
        np.mean(months(40_000, seed=2, periods=8).entered == "dead")
        * len(months(40_000, seed=2, periods=8))
        / 40_000
    )
    dead = flow.predict_process(pd.DataFrame({"dose": [0, 1]}), state="well").occupation([8])[:, 0, 2]
    assert dead[0] < dead[1] and dead.mean() == pytest.approx(truth, abs=0.04)


def test_a_subjects_random_numbers_do_not_depend_on_the_others(flow, tmp_path):
    flow.save(tmp_path / "chain.sf")
    new = pd.DataFrame({"dose": [0, 1]})
    both, again = (m.predict_process(new, state="well") for m in (flow, sf.load(tmp_path / "chain.sf")))
    np.testing.assert_allclose(both.occupation([8])[1], again[1].occupation([5, 8])[0, 1:], atol=1e-4)


def test_a_band_is_about_as_wide_as_the_sampling_error(weibull):
    process = weibull.predict_process(pd.DataFrame({"dose": [1]}), state="well", draws=64)
    lower, upper = process.band("incidence", [4], "dead")
    value = process.incidence([4], "dead")
    assert lower < value < upper
    assert 0.3 < (upper - lower) / (4 * np.sqrt(value * (1 - value) / 750)) < 1.2


def test_a_semi_markov_chain_in_continuous_time_matches_its_convolution():
    table = stays(600)
    table = table[table.groupby("id").cumcount() < 2].replace({"entered": {"well": "dead"}})
    table = table.assign(
        stop=table.start + (table.stop - table.start).where(table.start == 0, lambda t: t**0.5)
    )
    model = sf.MultiState(Weibull(), clock="state").fit(None, outcome_of(table))
    well, ill = (own.predict_distribution(np.empty((1, 0))) for own in model.models_.values())
    k = model.models_["well"].causes_.index("ill")
    shape, scale = model.models_["well"].shape_[k], np.exp(model.models_["well"].intercept_[k])

    def density(t):
        return (
            shape
            / scale
            * (t / scale) ** (shape - 1)
            * well.survival([t])[0, 0]
            * ill.survival([3 - t])[0, 0]
        )

    process = model.predict_process(state="well", draws=512)
    error = process.simulation_error("occupation", [3])[0, 0, 1]
    assert error < 0.003
    assert process.occupation([3])[0, 0, 1] == pytest.approx(
        integrate.quad(density, 0, 3)[0], abs=4.5 * error
    )


def test_a_refit_goes_on_from_the_saved_flow_and_stops_by_the_users_histories(flow, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flow.save("old.sf")
    TABLE.to_csv("train.csv", index=False)
    (later := months(500, seed=2)).to_csv("later.csv", index=False)
    held, checks = (later[["dose"]], outcome_of(later)), []
    again = sf.load("old.sf").set_params(model__warm_start=True, model__max_steps=50)
    again.fit(X, Y, validation=held, callback=checks.append)
    assert checks == again.models_["well"].history_
    assert again.score(*held) > flow.score(*held) - 0.002
    columns = "--time stop --entry start --cause entered --state state --subject id --features dose"
    refit = "--warm-start old.sf --validation later.csv --checkpoint c --set max_steps=50 --out new.sf"
    assert main(f"fit train.csv {columns} {refit}".split()) == 0
    assert sf.load("new.sf").score(*held) == pytest.approx(again.score(*held), abs=1e-4)
    with pytest.raises(sf.InputError, match="Only a flow takes 'validation'"):
        sf.MultiState(Weibull()).fit(X, Y, validation=held)
