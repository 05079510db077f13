import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import main

generator = np.random.default_rng(0)
X = pd.DataFrame({"x": generator.normal(size=200), "grade": generator.choice(["A", "B"], 200)})
model = sf.hazards.Weibull().fit(X, sf.outcome(generator.exponential(9 * np.exp(-X.x / 2)), True))
loans = X.assign(loan=[f"L{k}" for k in range(200)], age=np.arange(200) % 4)


def test_predictions_are_those_of_the_distribution_given_each_age():
    table = sf.batch.predict(model, loans, times=2, id="loan", age="age")
    left = model.predict_distribution(X).given_survival(loans["age"])
    assert table["loan"].tolist() == loans["loan"].tolist()
    np.testing.assert_allclose(
        table[["survival_2", "median"]], np.c_[left.survival([2]), left.quantile([0.5])]
    )


def test_python_writes_the_draws_that_the_command_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("m.sf"), loans.to_csv("loans.csv", index=False)
    assert (
        main(["sample", "m.sf", "loans.csv", "--n", "3", "--seed", "1", "--horizon", "5", "--out", "a.csv"])
        == 0
    )
    sf.batch.sample(model, "loans.csv", "b.csv", n=3, seed=1, horizon=5)
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()


def test_a_new_level_is_told_once():
    with pytest.warns(sf.SurvflowWarning, match="not seen in training: 'Z'") as caught:
        sf.batch.predict(model, X.assign(grade="Z"), times=[1], median=False)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"times": -1}, "times cannot"), ({"n": 3}, "n cannot"), ({"state": "a"}, "state= has no use")],
)
def test_a_setting_that_cannot_be_used_is_named(settings, message):
    with pytest.raises(sf.InputError, match=message):
        sf.batch.predict(model, X, **settings)
