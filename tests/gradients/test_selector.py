import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.pipeline import make_pipeline

import survflow as sf
from survflow.cli import main
from survflow.gradients import GradientSelector, axis_concentration, index_space


@pytest.fixture(scope="module")
def loans():
    generator = np.random.default_rng(0)
    X = pd.DataFrame(generator.normal(size=(256, 4)), columns=["score", "rate", "noise", "$x$"])
    X["grade"] = generator.choice(["A", "B"], 256)
    time = np.exp(0.6 * X.score - 0.3 * X.rate - 0.8 * (X.grade == "B") + generator.normal(0, 0.1, 256))
    censor = generator.exponential(4, 256)
    return X.assign(months=np.minimum(time, censor), default=(time <= censor).astype(int))


@pytest.mark.parametrize("seed", [0, 1])
def test_five_active_variables_of_100_are_found_at_half_censoring(seed):
    generator = np.random.default_rng(seed)
    X = generator.normal(size=(500, 100))
    time = np.exp(X[:, -5:] @ [0.5, -0.5, 0.4, 0.4, -0.4] + generator.normal(0, 0.4, 500))
    censor = np.exp(generator.normal(0, 1.2, 500))
    censor *= np.median(time / censor)
    y = sf.outcome(np.minimum(time, censor), time <= censor)
    assert y["event"].mean() == 0.5
    selector = GradientSelector(5, censoring=sf.censoring.KaplanMeier()).fit(X, y)
    np.testing.assert_array_equal(selector.get_support(indices=True), np.arange(95, 100))


def test_local_importances_tell_for_whom_and_survive_saving(tmp_path):
    X = np.random.default_rng(0).uniform(-1, 1, (1000, 3))
    selector = GradientSelector(standardize=False).fit(X, np.maximum(X[:, 0], 0) * 2 * X[:, 1])
    at = np.array([[-0.7, 0, 0], [0.5, 0, 0]])
    np.testing.assert_allclose(selector.local_importances(at), [[0, 0, 0], [0, 1, 0]], atol=0.15)
    selector.save(tmp_path / "selector.sf")
    np.testing.assert_array_equal(
        sf.load(tmp_path / "selector.sf").local_importances(at), selector.local_importances(at)
    )


def test_the_index_space_holds_the_true_direction():
    X = np.random.default_rng(0).normal(size=(256, 5))
    direction = np.array([0.8, -0.6, 0, 0, 0])
    space = GradientSelector(standardize=False).fit(X, np.tanh(X @ direction)).index_space()
    np.testing.assert_allclose(space.directions[0], direction, atol=0.03)
    assert space.shares[0] > 0.95


def test_summaries_match_their_definitions():
    gradients = np.random.default_rng(0).normal(size=(30, 4)) * [3, 0, 1, 2]
    values, vectors = np.linalg.eigh(gradients.T @ gradients)
    directions, shares = index_space(gradients, 2)
    np.testing.assert_allclose(np.abs(directions @ vectors[:, ::-1]), np.eye(2, 4), atol=1e-9)
    np.testing.assert_allclose(shares, values[:1:-1] / values.sum())
    assert axis_concentration([[0, 2, 0], [0, -1, 0]]) == 1
    assert axis_concentration([[1, -1, 1, 1]]) == pytest.approx(0.5)
    with pytest.raises(sf.InputError, match="Every gradient is zero"):
        axis_concentration(np.zeros((3, 2)))


def test_it_selects_named_columns_in_a_pipeline_and_plots(loans):
    X, y = loans.drop(columns=["months", "default"]), sf.outcome(loans.months, loans.default)
    pipeline = make_pipeline(GradientSelector(3, censoring=sf.censoring.KaplanMeier()), sf.hazards.Cox()).fit(
        X, y
    )
    assert list(pipeline[0].get_feature_names_out()) == ["score", "rate", "grade"]
    assert pipeline.score(X[X.columns[::-1]], y) > 0.9
    ax = sf.plots.gradient_importances(pipeline[0], top=2, ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["score", "grade=B"]


def test_a_constant_outcome_is_reported(loans):
    with pytest.warns(sf.SurvflowWarning, match="Every gradient is zero"):
        GradientSelector().fit(loans.drop(columns=["months", "default"]), np.ones(len(loans)))


@pytest.fixture
def select(loans, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("survflow.runtime._cache.enable_compile_cache", lambda: None)
    loans.to_csv("loans.csv", index=False)
    return lambda flags: (main(["select", "loans.csv", *flags.split()]), capsys.readouterr())


def test_the_command_ranks_and_plots(select, tmp_path):
    status, printed = select("--time months --event default --top 3 --out r.csv --plot r.svg --json")
    assert status == 0
    assert json.loads(printed.out)["selected"] == ["score", "grade", "rate"]
    signs = np.sign(pd.read_csv("r.csv", index_col="covariate").mean_gradient)
    assert (signs.score, signs.rate) == (1, -1)
    assert "<svg" in (tmp_path / "r.svg").read_text()


def test_the_command_explains_a_plain_column(select, tmp_path):
    status, printed = select("--target months --drop default --top 1 --plot r.html")
    assert (status, printed.out.splitlines()[-1]) == (0, "Selected 1 of 5: 'score'")
    assert "<table" in (tmp_path / "r.html").read_text()


@pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")
def test_the_command_ranks_a_models_own_gradients(select, loans, monkeypatch):
    X = loans[["score", "rate", "noise", "grade"]]
    model = sf.hazards.Cox().fit(X, sf.outcome(loans.months, loans.default))
    model.save("cox.sf")
    assert "needs a flow" in select("--model cox.sf")[1].err

    def gradient(self, X, times):  # in closed form, so that no flow has to be compiled
        return self.predict_distribution(X).cumulative_hazard(times)[:, :, None] * self.coef_

    monkeypatch.setattr(sf.hazards.Cox, "cumulative_hazard_gradient", gradient, raising=False)
    summary = json.loads(select("--model cox.sf --json")[1].out)
    slopes = [row["mean_gradient"] for row in summary["ranking"]]
    np.testing.assert_allclose(slopes, model.coef_[:3] * X.iloc[:, :3].std(ddof=0))
    assert "'grade'" in summary["warnings"][0]
    with pytest.warns(sf.SurvflowWarning, match="does not vary in 'rate'"):
        sf.gradients.rank_covariates(model, X.assign(rate=0.1))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Say what to explain"),
        ("--target months --time months", "--time has no use with --target"),
        ("--target months --plot r.jpeg2", "--plot must end in"),
        ("--target grade", "row 2"),
        ("--target months --k 500", "only 256 rows"),
        ("--model m.sf --k 5", "--k has no use with --model"),
    ],
)
def test_the_command_refuses_bad_input(select, flags, message):
    status, printed = select(flags)
    assert status == 2
    assert message in printed.err


def test_python_ranks_as_the_command_does(select, loans):
    selector = sf.gradients.GradientSelector(1).fit(loans.drop(columns=["months", "default"]), loans.months)
    table = sf.gradients.rank_covariates(selector).table
    assert table.covariate[table.selected].tolist() == ["score"]
    printed = json.loads(select("--target months --drop default --json")[1].out)
    assert printed["gradient_of"] == "the mean of 'months'"
    np.testing.assert_allclose([row["importance"] for row in printed["ranking"]], table.importance, rtol=1e-3)
    with pytest.raises(sf.InputError, match="Leave out horizon"):
        sf.gradients.rank_covariates(selector, horizon=3)


def test_the_mean_gradient_is_weighted_as_the_importance_is():
    x = np.linspace(-1, 1, 200)
    selector = GradientSelector(k=8, alpha=0.0, standardize=False)
    selector.fit(x[:, None], np.abs(x), np.where(x > 0, 3.0, 1.0))
    row = sf.gradients.rank_covariates(selector).table.iloc[0]
    assert (row.importance, row.mean_gradient) == pytest.approx((1, (3 - 1) / 4), abs=0.03)
