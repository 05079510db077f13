"""FlowSurvival among scikit-learn's tools, on tables as they come, and when things go wrong."""

import json
import pickle
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import metrics
from sksurv.util import Surv

import survflow as sf
from survflow.data import Outcome
from survflow.flow.training._folds import assign_folds, find_groups

TIMES = [0.3, 1.0, 2.0]


def quick(**settings):
    return sf.FlowSurvival(**{"random_state": 0, "max_steps": 75} | settings)


def curves(model, X):
    return model.predict_distribution(X).survival(TIMES)


@pytest.fixture(scope="module")
def small(weibull):
    return weibull.X[:300], weibull.y[:300]


@pytest.fixture(scope="module")
def fitted(small):
    return quick().fit(*small)


def test_one_seed_reproduces_the_fit(small, fitted):
    np.testing.assert_array_equal(curves(clone(fitted).fit(*small), small[0]), curves(fitted, small[0]))
    assert np.any(curves(quick(random_state=1).fit(*small), small[0]) != curves(fitted, small[0]))


def test_a_second_fit_compiles_nothing(weibull, fitted, caplog):
    X, y = weibull.X.assign(extra=weibull.X.x0**2)[:700], weibull.y[:700]
    with jax.log_compiles(), caplog.at_level("WARNING"):
        quick(random_state=5, learning_rate=0.01, penalty=30).fit(X, y).predict(X)
        assert "Compiling" not in caplog.text
        jax.jit(lambda value: value + 1)(np.ones(7))
        assert "Compiling" in caplog.text


def test_pickle_and_the_model_file_keep_predictions(small, fitted, tmp_path):
    fitted.save(tmp_path / "model.sf")
    for copy in (pickle.loads(pickle.dumps(fitted)), sf.load(tmp_path / "model.sf")):
        np.testing.assert_array_equal(curves(copy, small[0]), curves(fitted, small[0]))
        assert copy.get_params() == fitted.get_params()


def test_damaged_and_newer_files_are_refused(fitted, tmp_path):
    path = tmp_path / "model.sf"
    fitted.save(path)
    whole = path.read_bytes()
    middle = len(whole) // 2
    for damaged in (b"", b"time,event\n", whole[:middle], whole[:middle] + bytes(64) + whole[middle + 64 :]):
        path.write_bytes(damaged)
        with pytest.raises(sf.InputError, match="damaged"):
            sf.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("survflow.json", json.dumps({"format": 99}))
    with pytest.raises(sf.InputError, match="Upgrade survflow"):
        sf.load(path)


def test_a_failed_save_leaves_the_old_file(fitted, tmp_path, monkeypatch):
    path = tmp_path / "model.sf"
    path.write_bytes(b"before")

    def fail(*arguments, **keywords):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="No space"):
        fitted.save(path)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("model.sf", b"before")]


def test_works_in_a_pipeline_under_grid_search(small):
    y = Surv.from_arrays(small[1]["event"], small[1]["time"], name_event="dead", name_time="days")
    search = GridSearchCV(
        make_pipeline(StandardScaler(), quick()), {"flowsurvival__learning_rate": [0.01, 0.02]}, cv=2
    )
    assert search.fit(small[0], y).best_score_ > 0.68


def test_works_with_scikit_survival_scorers(small, fitted):
    X, y = small
    assert fitted.score(X, y) == pytest.approx(
        metrics.concordance_index_censored(y["event"], y["time"], fitted.predict(X))[0]
    )
    brier = metrics.as_integrated_brier_score_scorer(quick(), TIMES).fit(X, y).score(X, y)
    assert brier == pytest.approx(-metrics.integrated_brier_score(y, y, curves(fitted, X), TIMES))
    assert metrics.as_concordance_index_ipcw_scorer(quick(), tau=2).fit(X, y).score(X, y) > 0.68
    table = fitted.predict_survival_function(X[:2], return_array=True)
    np.testing.assert_allclose(fitted.predict_survival_function(X[:2])[1].y, table[1])


def test_takes_tables_as_they_come(weibull):
    X = pd.DataFrame(
        {
            "grade": np.where(weibull.X.x0 > 0, "safe", "risky"),
            "band": pd.cut(weibull.X.x1, 3),
            "income": pd.array(np.where(weibull.X.x2 > 1, None, np.exp(weibull.X.x2)), dtype="Float64"),
            "flag": weibull.X.x1 > 0,
            "constant": 7,
            "empty": np.nan,
        }
    )
    model = quick().fit(X, weibull.y)
    survival = curves(model, X)
    assert survival[X.grade == "safe", 1].mean() > survival[X.grade == "risky", 1].mean() + 0.3
    np.testing.assert_array_equal(curves(model, X[X.columns[::-1]].assign(other="x", constant=8)), survival)
    with pytest.warns(sf.SurvflowWarning, match="'grade' has levels not seen in training: 'new'"):
        unknown = curves(model, X[:1].assign(grade="new"))
    assert np.all(
        (curves(model, X[:1].assign(grade="risky")) < unknown)
        & (unknown < curves(model, X[:1].assign(grade="safe")))
    )
    with pytest.raises(sf.InputError, match=r"lacks the column 'grade'.*Did you mean 'grades'"):
        model.predict(X.rename(columns={"grade": "grades"}))
    assert curves(model, X[:0]).shape == (0, 3)


def test_a_shock_beyond_the_training_range_still_counts(weibull):
    X = pd.DataFrame({"debt": np.exp(-weibull.X.x0)})
    shocked = pd.DataFrame({"debt": X.debt.max() * np.array([1, 1.2, 1.5])})
    assert np.all(np.diff(quick().fit(X, weibull.y).predict_distribution(shocked).quantile([0.5])[:, 0]) < 0)


def test_whole_weights_equal_repeated_rows(small):
    X, y = small
    weights = np.arange(len(y)) % 4
    rows = np.repeat(np.arange(len(y)), weights)
    np.testing.assert_allclose(
        curves(quick().fit(X, y, weights), X), curves(quick().fit(X.iloc[rows], y[rows]), X), atol=1e-4
    )


def test_the_scale_of_weights_does_not_matter(small, fitted):
    for scale in (1e-6, 1e6):
        model = quick().fit(*small, sample_weight=np.full(len(small[1]), scale))
        np.testing.assert_allclose(curves(model, small[0]), curves(fitted, small[0]), atol=1e-6)


def test_a_diverging_run_recovers(small):
    with pytest.warns(sf.SurvflowWarning, match="diverged"):
        model = quick(learning_rate=1e3, max_steps=200).fit(*small)
    assert model.score(*small) > 0.68


def test_a_hopeless_run_fails_with_its_cause(small):
    model = quick(learning_rate=1e30)
    with pytest.raises(sf.InputError, match=r"Training diverged: its .* Lower the rate"):
        model.fit(*small)
    with pytest.raises(NotFittedError):
        model.predict(small[0])


def test_takes_any_equinox_network(small, tmp_path):
    def network(seed, activation=jnp.tanh):
        return eqx.nn.MLP(3, 4, 8, 1, activation, key=jax.random.key(seed))

    model = quick(network=network(0), base="normal", adjoint="backsolve", members=1)
    assert model.fit(*small, checkpoint=tmp_path / "checkpoint").score(*small) > 0.68
    with pytest.raises(sf.InputError, match="same weights, but computes something else"):
        clone(model).set_params(network=network(0, jax.nn.relu)).fit(
            *small, checkpoint=tmp_path / "checkpoint", resume=True
        )
    model.save(tmp_path / "own.sf")
    with pytest.raises(sf.InputError, match="network="):
        sf.load(tmp_path / "own.sf")
    with pytest.raises(sf.InputError, match="with the same activations"):
        sf.load(tmp_path / "own.sf", network=network(1, jax.nn.relu))
    np.testing.assert_array_equal(
        curves(sf.load(tmp_path / "own.sf", network=network(1)), small[0]), curves(model, small[0])
    )
    with pytest.raises(sf.InputError, match="one row of 2 encoded features"):
        model.fit(small[0].iloc[:, :2], small[1])


def test_progress_is_log_lines_off_a_terminal(small, capsys):
    quick(verbose=True).fit(*small)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.startswith("Training: 25/75 held-out loss")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"base": "gumble"}, "Did you mean 'gumbel'"),
        ({"members": 0}, "members.* must be a whole number"),
        ({"learning_rate": -1}, "learning_rate must be"),
        ({"hidden": 32}, "hidden must .* list"),
        ({"resolution": "days"}, "resolution must be"),
        ({"windows": "smooth"}, "Set stages"),
        ({"network": len}, "Equinox module"),
        ({"network": eqx.nn.Identity(), "hidden": (32, 32)}, "Pass only one"),
    ],
)
def test_bad_settings_are_named(small, settings, message):
    with pytest.raises(sf.InputError, match=message):
        quick(**settings).fit(*small)


@pytest.mark.parametrize(
    ("time", "event", "message"),
    [
        ([1, -2, 3], [1, 1, 0], r"time is negative in row 1 \(-2"),
        ([1, None, 3], [1, 1, 0], "time is missing in row 1"),
        ([1, 2, 3], [1, 2, 2], "0/1 or booleans, but holds 1, 2"),
        ([1, 2, 3], [0, 0, 0], "no events"),
        ([1, 2], [1, 1], "X has 3 rows but y has 2"),
        ([1.1, 2.5, 3], [1, 1, 0], "needs 5 distinct rows"),
    ],
)
def test_bad_outcomes_are_named(time, event, message):
    with pytest.raises(sf.InputError, match=message):
        quick().fit(np.eye(3), sf.outcome(time, event))


def test_a_few_long_subjects_still_fill_every_fold():
    subject, start = np.divmod(np.arange(120_000), 10_000)
    rows = Outcome.parse(sf.outcome(start + 1.0, start == 9_999, entry=start, subject=subject))
    groups = find_groups(np.zeros((len(rows), 1)), rows)
    for seed in range(20):
        assert set(assign_folds(groups, rows, 5, np.random.default_rng(seed))) >= set(range(5))
