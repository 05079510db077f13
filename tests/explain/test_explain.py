"""Explanations of a model whose risk is a formula, and of fitted ones."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

import survflow as sf
from survflow.explain import contrast, contributions, effect
from survflow.flow._encoder import learn_encoder
from survflow.hazards import Cox, Weibull, WeibullLaw

pytestmark = pytest.mark.filterwarnings("error::survflow.SurvflowWarning")


def log_rate(X):
    return -3 + 0.8 * X.debt + 0.7 * (X.grade == "C") - 0.6 * X.treated + 0.4 * X.debt * X.treated


def risk(X, time=10):
    return -np.expm1(-time * np.exp(log_rate(X).to_numpy()))


class Formula:
    """A user's own model, with nothing but the one method."""

    def predict_distribution(self, X):
        return WeibullLaw(-log_rate(X).to_numpy(), 1.0, 30.0)


def cohort(rows, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"debt": rng.normal(size=rows), "grade": rng.choice(list("ABC"), rows)})
    X["treated"], X["noise"] = 1 * (rng.random(rows) < special.expit(X.debt)), rng.normal(size=rows)
    time = rng.exponential(np.exp(-log_rate(X)))
    return X.rename(index="id{}".format), sf.outcome(np.minimum(time, 30), time < 30)


X, Y = cohort(300)


def enumerated(row, background):
    """Shapley's definition: the mean gain over every order of the columns."""
    total, orders = pd.Series(0.0, row.index), list(itertools.permutations(row.index))
    for order in orders:
        mixed = background
        for name in order:
            before, mixed = risk(mixed).mean(), mixed.assign(**{name: row[name]})
            total[name] += risk(mixed).mean() - before
    return total / len(orders)


def test_contributions_match_enumeration():
    found = contributions(Formula(), X[:2], 10, background=X)
    for label, row in X[:2].iterrows():
        assert found.values.loc[label].to_dict() == pytest.approx(enumerated(row, X).to_dict(), abs=1e-12)
    assert found.baseline == pytest.approx(risk(X).mean())
    assert not found.errors.any(axis=None)


@pytest.mark.parametrize("evaluations", [300, 3500])
def test_sampled_contributions_add_up_and_know_their_error(evaluations):
    exact = contributions(Formula(), X[:20], 10, background=X).values
    found = contributions(Formula(), X[:20], 10, background=X, evaluations=evaluations)
    np.testing.assert_allclose(found.baseline + found.values.sum(axis=1), risk(X[:20]), rtol=1e-12)
    assert not found.values.noise.any()
    assert 0 < found.errors.max(axis=None) < 0.5 / np.sqrt(evaluations)
    assert np.all(np.abs(found.values - exact) <= 4 * found.errors + 1e-12)


def test_reasons_are_the_columns_that_raise_the_risk():
    rows = pd.DataFrame({"debt": [2, -2], "grade": ["C", "A"], "treated": [1, 1], "noise": [9, 9]})
    reasons = contributions(Formula(), rows, 10, background=X).reasons(5)
    assert reasons.to_numpy().tolist() == [["debt", "grade", "", "", ""], [""] * 5]


def test_one_row_is_compared_with_the_typical_training_row():
    model = Cox().fit(X, Y)
    typical = X.drop(columns="grade").mean().to_frame().T.assign(grade=X.grade.mode())
    found = contributions(model, X[:1], 10)
    assert found.baseline == pytest.approx(model.predict_distribution(typical).incidence([10]).item())
    assert found.values.sum(axis=1).item() == pytest.approx(found.risk.item() - found.baseline)
    with pytest.raises(sf.InputError, match="Pass background="):
        contributions(Formula(), X[:1], 10)


def test_the_typical_row_has_the_commonest_of_many_levels():
    towns = np.where(np.arange(len(X)) < 100, "t7", [f"t{k % 20}" for k in range(len(X))])
    table = pd.DataFrame({"town": np.where(np.arange(len(X)) < 180, towns, None), "debt": X.debt})

    class Coded(Formula):
        """Keeps its columns as a flow does, where the codes go by frequency and "missing" has one too."""

        encoder_ = learn_encoder(table, np.ones(len(X)))

        def predict_distribution(self, X):
            return WeibullLaw(np.where(X.town == "t7", 2.0, 3.0), 1.0, 30.0)

    found = contributions(Coded(), table.iloc[[101]], 10)
    assert found.baseline == pytest.approx(-np.expm1(-10 * np.exp(-2)))


def test_a_pipeline_and_an_array_are_explained_by_their_own_columns():
    encoder = make_column_transformer((OneHotEncoder(drop="first"), ["grade"]), remainder="passthrough")
    expected = contributions(Cox().fit(X, Y), X[:9], 10).values
    pd.testing.assert_frame_equal(
        contributions(make_pipeline(encoder, Cox()).fit(X, Y), X[:9], 10).values, expected
    )
    array = X.to_numpy()
    np.testing.assert_allclose(contributions(Cox().fit(array, Y), array[:9], 10).values, expected)


def test_a_cause_is_explained_with_missing_values_and_strata():
    table = X.assign(noise=X.noise.where(X.noise < 1), grade=X.grade.astype("category"))
    y = sf.outcome(Y["time"], cause=np.where(Y["event"], np.where(X.noise > 0, "default", "prepaid"), ""))
    model = Cox(strata="grade", alpha=1).fit(table, y)
    found = contributions(model, table[:8], 10, cause="default", background=table[:30].astype({"grade": str}))
    expected = model.predict_distribution(table[:8]).incidence([10], "default")[:, 0]
    np.testing.assert_allclose(found.baseline + found.values.sum(axis=1), expected)
    lost = contrast(model, table, {"grade": "C"}, {}, horizon=20, cause="default", level=None).means
    paid = contrast(model, table, {"grade": "C"}, {}, horizon=20, cause="prepaid", level=None).means
    free = contrast(model, table, {"grade": "C"}, {}, horizon=20, level=None).means
    assert np.sum([lost, paid, free], axis=0) == pytest.approx([20, 20], rel=1e-3)


def test_an_effect_is_the_mean_risk_at_each_value():
    weights = np.arange(len(X)) % 3
    found = effect(Formula(), X, "debt", time=10, values=[-1, 2], sample_weight=weights)
    assert found.risk.tolist() == pytest.approx(
        [np.average(risk(X.assign(debt=v)), weights=weights) for v in (-1, 2)]
    )
    assert list(found) == ["value", "risk"]
    assert effect(Formula(), X, "grade").value.tolist() == ["A", "B", "C"]


def test_the_band_of_an_effect_on_one_row_is_the_models_own():
    model = Weibull().fit(X, Y)
    found = effect(model, X[:1], "debt", time=10, values=[0.5], level=0.8)
    draws = [d.incidence([10]).item() for d in model.posterior_distributions(X[:1].assign(debt=0.5))]
    assert [found.lower.item(), found.upper.item()] == pytest.approx(np.quantile(draws, [0.1, 0.9]))


def test_an_effect_says_why_an_older_model_has_no_band():
    model = Weibull().fit(X, Y)
    model.parameter_covariance_ = None  # as in a file of the first release
    with pytest.warns(sf.SurvflowWarning, match="no band. This Weibull model was saved by an earlier"):
        assert "lower" not in effect(model, X, "debt")
    effect(model, X, "debt", level=None)


def test_a_contrast_matches_the_closed_form():
    with pytest.warns(sf.SurvflowWarning, match="no interval. A Formula has no posterior"):
        found = contrast(Formula(), X, {"treated": 1}, {"treated": 0}, horizon=20)
    arms = [X.assign(treated=value) for value in (1, 0)]
    means = [np.mean(risk(arm, 20) / np.exp(log_rate(arm))) for arm in arms]
    assert [*found.means, found.difference] == pytest.approx([*means, means[0] - means[1]])
    assert found.curves.difference.iloc[-1] == pytest.approx(np.mean(risk(arms[1], 20) - risk(arms[0], 20)))
    assert found.lower is None


@pytest.mark.parametrize("Model", [Cox, Weibull])
def test_a_contrast_recovers_a_confounded_treatment(Model):
    table, y = cohort(3000, seed=1)
    low = table.debt < 0
    model = make_pipeline(FunctionTransformer(lambda t: t.assign(both=t.debt * t.treated)), Model()).fit(
        table, y
    )
    found = contrast(model, table[low], {"treated": 1}, {"treated": 0}, horizon=20)
    truth = contrast(Formula(), table[low], {"treated": 1}, {"treated": 0}, horizon=20, level=None).difference
    error = (found.upper - found.lower) / 3.92
    assert abs(found.difference - truth) < 3 * error < truth / 2
    assert np.all(
        (found.curves.lower <= found.curves.difference) & (found.curves.difference <= found.curves.upper)
    )


def test_a_contrast_of_two_strata_has_the_interval_of_two_sample_means():
    table = pd.DataFrame({"treated": np.arange(600) % 2})
    time = np.random.default_rng(0).exponential(10 + 10 * table.treated)
    model = Cox(strata="treated").fit(table, sf.outcome(np.minimum(time, 30), time < 30))
    found = contrast(model, table[:1], {"treated": 1}, {"treated": 0}, horizon=15, level=0.9)
    arms = pd.Series(np.minimum(time, 15)).groupby(table.treated)
    assert found.difference == pytest.approx(arms.mean()[1] - arms.mean()[0], rel=0.01)
    # The width between two quantiles of 200 draws has a standard error of 6%.
    assert found.upper - found.lower == pytest.approx(2 * 1.645 * np.hypot(*arms.sem()), rel=0.18)


def test_a_flows_contrast_does_not_shrink_a_confounded_treatment_away():
    table, y = cohort(3000, seed=1)
    arms = {"treated": 1}, {"treated": 0}
    found = contrast(sf.FlowSurvival(random_state=0).fit(table, y), table[:200], *arms, horizon=20)
    truth = contrast(Formula(), table[:200], *arms, horizon=20, level=None).difference
    error = (found.upper - found.lower) / 3.92
    assert abs(found.difference - truth) < 3 * error < truth / 2


@pytest.mark.parametrize("levels", [list("ABC"), [1, 2, 3]])
def test_a_pipeline_is_given_each_value_as_its_table_writes_it(levels):
    table = X.assign(grade=pd.Categorical(X.grade).rename_categories(levels), treated=X.treated == 1)
    table["debt"] = X.debt.round().astype("int8")

    def by_type(t):
        whole = t.debt.astype(str) == "1"
        return t.assign(grade=t.grade.cat.codes.map("g{}".format), treated=~t.treated, debt=whole)

    model = make_pipeline(FunctionTransformer(by_type), Cox()).fit(table, Y)
    for column, values in {"grade": levels, "treated": [False, True], "debt": [0, 1]}.items():
        tables = [table.assign(**{column: value}).astype(table.dtypes) for value in values]
        risks = [1 - model[-1].predict_distribution(by_type(t)).survival([10]).mean() for t in tables]
        asked = [0.0, 1.0] if column == "debt" else None
        found = effect(model, table, column, time=10, values=asked, level=None)
        assert found.risk.tolist() == pytest.approx(risks)
    as_text, as_written = (
        {"grade": str(levels[2]).lower(), "treated": 1},
        {"grade": levels[2], "treated": True},
    )
    assert contrast(model, table, as_text, as_written, level=None).difference == 0


def test_a_value_that_its_columns_type_cannot_hold_is_not_rounded():
    model, table = Cox().fit(X, Y), X.astype({"treated": bool})
    expected = effect(model, X.astype({"treated": float}), "treated", values=[0, 0.5, 1])
    for rows in (X, table):
        pd.testing.assert_frame_equal(effect(model, rows, "treated", values=[0, 0.5, 1]), expected)


def test_a_users_model_may_be_asked_about_a_level_that_no_row_has():
    rows = X[X.grade == "A"]
    with pytest.warns(sf.SurvflowWarning, match="No row of X has the level 'C'"):
        found = effect(Formula(), rows, "grade", time=10, values=["C"])
    assert found.risk.item() == pytest.approx(risk(rows.assign(grade="C")).mean())


def test_an_error_cites_a_row_of_the_users_table_or_none():
    table = X.assign(site=np.where((X.grade == "A") | (X.noise > 0), "north", "south"))
    model = Cox(strata=["grade", "site"]).fit(table, Y)
    broken = table.assign(debt=np.where(np.arange(len(X)) == 7, np.inf, X.debt))
    with pytest.raises(sf.InputError, match="infinite or undefined in a row that the explanation made up"):
        effect(Cox(formula="log(debt + 100)").fit(X, Y), X, "debt", values=[-200], time=10)
    with pytest.raises(sf.InputError, match="No row stays in a known stratum"):
        contrast(model, table, {"grade": "A", "site": "south"}, {})
    for ask in (
        lambda rows: contributions(model, rows[:20], 10),
        lambda rows: effect(model, rows, "grade", time=10),
        lambda rows: contrast(model, rows, {"grade": "A"}, {}),
    ):
        with pytest.raises(sf.InputError, match="'debt' is infinite in row 7"):
            ask(broken)


def test_questions_beyond_the_data_warn_once():
    model = Cox().fit(X, Y)
    for ask in (
        lambda: contributions(model, X[:5], 99),
        lambda: effect(model, X, "debt", values=[0, 50]),
        lambda: contrast(model, X, {"treated": 1}, {}, horizon=99),
    ):
        with pytest.warns(sf.ExtrapolationWarning) as said:
            ask()
        assert len(said) == 1


def test_refusals():
    model = Cox().fit(X, Y)
    for message, ask in {
        "Did you mean 'debt'": lambda: effect(model, X, "dept"),
        "no level 'Z'": lambda: contrast(model, X, {"grade": "Z"}, {}),
        "holds numbers": lambda: contrast(model, X, {"debt": "high"}, {}),
        "finite number": lambda: contrast(model, X, {"debt": np.inf}, {}),
        "set twice": lambda: contrast(model, X, {"debt": 1, 0: 2}, {}),
        "no column True": lambda: effect(model, X, True),
        "must be a list": lambda: effect(model, X, "grade", values="A"),
        "one value for all rows": lambda: contrast(model, X, {"debt": X.debt}, {}),
        "values by column": lambda: contrast(model, X, 1, 0),
        "no rows": lambda: contributions(model, X[:0], 10),
        "lacks the column 'debt'": lambda: contributions(model, X, 10, background=X.drop(columns="debt")),
        "nothing to explain": lambda: contributions(sf.censoring.KaplanMeier().fit(None, Y), X, 10),
        "not a survival model": lambda: contributions(object(), X, 10),
    }.items():
        with pytest.raises(sf.InputError, match=message):
            ask()
