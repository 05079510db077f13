import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import main

generator = np.random.default_rng(0)
X = pd.DataFrame({"x": generator.uniform(0, 2, 300)})
model = sf.hazards.Weibull().fit(X, sf.outcome(40 * generator.weibull(1.5, 300) * np.exp(-X.x / 2), True))
paths = pd.DataFrame({"id": [7, 7, 3, 3], "x": [0.0, 2, 0, 2], "age": [24, 24, 6, 6], "t": [0, 12, 0, 12]})


def by_hand(age):
    """The survival over 18 more months, of which the last 6 are shocked."""
    calm, shocked = model.predict_distribution(paths[:2]).cumulative_hazard([age, age + 12, age + 18])
    return np.exp(calm[0] - calm[1] + shocked[1] - shocked[2])


@pytest.mark.filterwarnings("error")
def test_with_an_age_a_path_counts_from_today():
    found = model.predict_path(paths, paths.t, paths.id, age=paths.age).survival([18])[:, 0]
    np.testing.assert_allclose(found, [by_hand(24), by_hand(6)])


def test_a_path_of_ages_given_with_an_age_gets_a_warning():
    with pytest.warns(sf.SurvflowWarning, match="as if its times were ages"):
        model.predict_path(paths, paths.age + paths.t, paths.id, age=paths.age)
    with pytest.raises(sf.InputError, match="age changes along a path in row 1"):
        model.predict_path(paths, paths.t, paths.id, age=paths.age + paths.t)


def test_the_command_takes_either_clock_and_warns_when_it_has_to_guess(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("m.sf")
    paths.assign(at=paths.age + paths.t).to_csv("p.csv", index=False)
    line = "predict m.sf p.csv --id id --age age --times 18 --out o.csv --path"
    for flags in ("t --path-clock today", "at"):
        assert main(f"{line} {flags}".split()) == 0
        np.testing.assert_allclose(pd.read_csv("o.csv").survival_18, [by_hand(24), by_hand(6)])
        assert "--path" not in capsys.readouterr().err
    for flags, warns in (("t", True), ("t --path-clock age", False)):
        main(f"{line} {flags}".split())
        assert ("--path-clock today" in capsys.readouterr().err) == warns
