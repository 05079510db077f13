"""What every estimator promises, whatever it estimates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from catalogue import (
    CATALOGUE,
    EVERY_KIND,
    NEW,
    NEW_Y,
    SURVIVAL_MODELS,
    X,
    Y,
    answer,
    fitted,
    fresh,
    outcome_with,
    public_classes,
)
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_checks

import survflow as sf

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")

FLOWS = ("FlowSurvival", "MultilevelFlow")
MARGINAL = ("KaplanMeier", "NelsonAalen", "AalenJohansen")
TESTED_APART = ("MultiState", "ScenarioGenerator")  # they take other data
every = pytest.mark.parametrize("name", CATALOGUE)


def all_but(*names):
    return pytest.mark.parametrize("name", [name for name in CATALOGUE if name not in names])


def assert_close(actual, expected):
    """Up to the rounding of float32 kernels, whose blocks may differ."""
    np.testing.assert_allclose(actual, expected, rtol=2e-4, atol=2e-5, equal_nan=False)


def test_no_public_estimator_is_left_out():
    assert {*CATALOGUE, *TESTED_APART} == public_classes()


@every
def test_the_constructor_only_stores_its_arguments(name):
    estimator_checks.check_no_attributes_set_in_init(name, fresh(name))
    estimator_checks.check_get_params_invariance(name, fresh(name))
    estimator_checks.check_set_params(name, fresh(name))


@every
def test_a_clone_is_unfitted_and_fits_to_the_same_answer(name, tmp_path):
    model, table, y = clone(fitted(name)), X.copy(), CATALOGUE[name].y.copy()
    with pytest.raises(NotFittedError):
        answer(model, NEW)
    with pytest.raises(NotFittedError):
        model.save(tmp_path / "model.sf")
    assert model.fit(table, y) is model
    np.testing.assert_array_equal(answer(model, NEW), answer(fitted(name), NEW))
    assert repr(model) == repr(fresh(name))
    pd.testing.assert_frame_equal(table, X)
    np.testing.assert_array_equal(y, CATALOGUE[name].y)


@every
def test_pickling_and_saving_keep_the_settings_and_the_answer(name, tmp_path):
    model = fitted(name)
    model.save(tmp_path / "model.sf")
    for copy in (pickle.loads(pickle.dumps(model)), sf.load(tmp_path / "model.sf")):
        assert repr(copy) == repr(model)
        assert vars(copy).keys() == vars(model).keys()
        np.testing.assert_array_equal(answer(copy, NEW), answer(model, NEW))


@every
def test_an_array_is_as_good_as_a_data_frame(name):
    model = fresh(name)
    if name == "MultilevelFlow":
        model.set_params(population="x2")
    model.fit(X.to_numpy(), CATALOGUE[name].y)
    assert hasattr(model, "feature_names_in_") == (name == "ConformalLowerBound")  # it keeps its model's
    expected = answer(fitted(name), NEW)
    assert_close(answer(model, NEW.to_numpy()), expected)
    assert_close(answer(fitted(name), NEW.to_numpy().tolist()), expected)


@every
def test_columns_go_by_name_and_the_index_does_not_matter(name):
    shuffled = NEW.iloc[:, ::-1].assign(note="unused").set_axis([7] * len(NEW))
    np.testing.assert_array_equal(answer(fitted(name), shuffled), answer(fitted(name), NEW))


@all_but(*MARGINAL)
def test_the_columns_are_known_and_a_lost_one_is_named(name):
    assert fitted(name).feature_names_in_.tolist() == list(X)
    assert fitted(name).n_features_in_ == 3
    with pytest.raises(sf.InputError, match="'income'"):
        answer(fitted(name), NEW.drop(columns="income"))
    with pytest.raises(sf.InputError, match="expecting 3"):
        answer(fitted(name), NEW.to_numpy()[:, :2])
    with pytest.raises(sf.InputError, match="'gearing' is infinite in row 0"):
        answer(fitted(name), NEW.assign(gearing=np.inf))


@every
def test_a_row_gets_the_same_answer_alone(name):
    whole = answer(fitted(name), NEW)
    assert whole.dtype == np.float64
    assert np.ptp(whole, axis=0).any() == (name not in MARGINAL)
    assert_close(answer(fitted(name), NEW[3:4]), whole[3:4])
    assert answer(fitted(name), NEW[:0]).shape == (0, whole.shape[1])


@every
def test_strange_rows_get_a_finite_answer(name):
    strange = pd.DataFrame({"gearing": [np.nan, 8, -8], "income": [50, np.nan, 0], "grade": ["Z", None, "a"]})
    assert np.isfinite(answer(fitted(name), strange)).all()


@pytest.mark.parametrize(
    "name", [*FLOWS, "NeuralRegressor", *(name for name in CATALOGUE if "Forest" in name)]
)
def test_another_seed_gives_another_fit(name):
    other = fresh(name, seed=1).fit(X, CATALOGUE[name].y)
    assert not np.array_equal(answer(other, NEW), answer(fitted(name), NEW))


@every
def test_weights_count(name):
    weights = 1 + 3.0 * (Y["time"] > np.median(Y["time"]))
    weighted = fresh(name).fit(X, CATALOGUE[name].y, sample_weight=weights / 1.7)
    assert not np.allclose(answer(weighted, NEW), answer(fitted(name), NEW), rtol=1e-3)


@every
def test_a_failed_fit_says_why_and_leaves_no_model(name):
    y = CATALOGUE[name].y
    faults = {
        "199|200 values": (X, y[:-1]),
        "sample_weight is negative": (X, y, -np.ones(len(y))),
        "table of rows and columns": (np.zeros((len(y), 2, 2)), y),
    }
    if CATALOGUE[name].censored and name not in MARGINAL:
        faults["no events|0 uncensored"] = (X, sf.outcome(Y["time"], False))
    if name not in MARGINAL:
        faults["'gearing' is infinite"] = (X.assign(gearing=np.inf), y)
    for message, arguments in faults.items():
        model = pickle.loads(pickle.dumps(fitted(name)))
        with pytest.raises(sf.InputError, match=message):
            model.fit(*arguments)
        with pytest.raises(NotFittedError):
            answer(model, NEW)


@pytest.mark.parametrize("kind", EVERY_KIND)
@all_but(*FLOWS)  # each kind would compile a program, and their own tests recover the truth under each
def test_each_kind_of_observation_is_used_or_refused_by_name(name, kind):
    entry, model = CATALOGUE[name], fresh(name)
    if kind not in entry.takes:
        with pytest.raises(
            sf.InputError, match=rf"{name} .*\({kind}\)" if entry.censored else "IPCWRegressor"
        ):
            model.fit(X, outcome_with(kind))
    elif name in SURVIVAL_MODELS:
        found = answer(model.fit(X, outcome_with(kind)), NEW)
        assert np.isfinite(found).all()
        assert not np.array_equal(found, answer(fitted(name), NEW))
    else:  # a duration is that until the first event of any cause
        assert_close(answer(model.fit(X, outcome_with(kind)), NEW), answer(fitted(name), NEW))


@pytest.mark.parametrize("name", SURVIVAL_MODELS)
def test_a_survival_model_speaks_with_one_voice(name):
    model, times = fitted(name), [2.0, 9.0]
    d = model.predict_distribution(NEW)
    assert isinstance(d, sf.Distribution)
    np.testing.assert_array_equal(model.predict_survival_function(NEW, True, times), d.survival(times))
    assert_close([curve(times) for curve in model.predict_survival_function(NEW[:2])], d[:2].survival(times))
    assert_close(model.predict_cumulative_hazard_function(NEW, True, times), d.cumulative_hazard(times))
    assert model.score(NEW, NEW_Y) == sf.metrics.concordance(NEW_Y, model.predict(NEW))
    assert model.score(X, Y) == 0.5 if name in MARGINAL else model.score(X, Y) > 0.6
    survivors = sf.outcome(np.full(len(NEW), 2.0), False)
    assert_close(model.log_likelihood(NEW, survivors), np.log(d.survival([2.0])[:, 0]))
