import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import survflow as sf
from survflow.core import as_model, final_step, fit_copy, is_model

generator = np.random.default_rng(0)
X = pd.DataFrame({"x": generator.normal(size=120), "grade": generator.choice(list("abc"), 120)})
y = sf.outcome(generator.exponential(np.exp(X.x)), generator.random(120) < 0.8)
weights = generator.uniform(0.5, 2, 120)


def pipeline():
    encoder = make_column_transformer((StandardScaler(), ["x"]), (OneHotEncoder(drop="first"), ["grade"]))
    return make_pipeline(encoder, "passthrough", sf.hazards.Weibull(alpha=0))


WRAPPED = {
    "pipeline": pipeline,
    "search": lambda: GridSearchCV(sf.hazards.Weibull(), {"alpha": [0]}, cv=2),
    "search of a pipeline": lambda: GridSearchCV(pipeline(), {"weibull__alpha": [0]}, cv=2),
    "pipeline of a search": lambda: make_pipeline(pipeline()[0], WRAPPED["search"]()),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_a_wrapped_model_answers_as_the_plain_one_does(name):
    assert is_model(WRAPPED[name]())
    plain, model = sf.hazards.Weibull(alpha=0).fit(X, y, weights), fit_copy(WRAPPED[name](), X, y, weights)
    book = X.assign(balance=1.0).iloc[:, ::-1]
    expected = plain.predict_distribution(X).survival([1.0])
    np.testing.assert_allclose(model.predict_distribution(book).survival([1.0]), expected, atol=1e-6)
    np.testing.assert_allclose(model.log_likelihood(book, y), plain.log_likelihood(X, y), atol=1e-5)
    assert (model.schema_.names, model.follow_up_, model.causes_) == (["x", "grade"], plain.follow_up_, ())


def test_a_pipeline_knows_the_levels_that_the_table_at_hand_lacks():
    model = as_model(pipeline().fit(X, y), X[X.grade == "a"])
    assert [column.levels for column in model.schema_.columns] == [None, ("a", "b", "c")]


@pytest.mark.filterwarnings("error")
def test_a_pipeline_fitted_on_an_array_takes_the_table_that_its_schema_gives():
    values = X[["x"]].to_numpy()
    fitted = make_pipeline(StandardScaler(), sf.hazards.Weibull()).fit(values, y)
    model = as_model(fitted, values)
    np.testing.assert_array_equal(model.predict(model.schema_.align(values)), fitted.predict(values))
    final, features = final_step(fitted, values)
    assert final is fitted[-1] and features.std() == pytest.approx(1)


def test_what_is_no_fitted_survival_model_is_refused():
    with pytest.raises(sf.InputError, match="Ridge is not a survival model"):
        as_model(make_pipeline(StandardScaler(), Ridge()))
    with pytest.raises(sf.InputError, match="Fit it first"):
        as_model(WRAPPED["search"]())


def test_a_sparse_table_is_the_dense_one():
    models = (
        make_pipeline(OneHotEncoder(drop="first", sparse_output=sparse), sf.hazards.Weibull())
        for sparse in (True, False)
    )
    np.testing.assert_array_equal(*(model.fit(X[["grade"]], y).predict(X[["grade"]]) for model in models))


def test_a_weight_of_two_scores_as_the_row_twice():
    model, counts = sf.hazards.Weibull().fit(X, y), np.arange(120) % 3
    rows = np.repeat(np.arange(120), counts)
    assert model.score(X, y, sample_weight=counts) == pytest.approx(model.score(X.iloc[rows], y[rows]))
