"""A covariate with more levels than can each have an indicator."""

import json

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import main
from survflow.data import MAX_LEVELS

LEVELS = MAX_LEVELS + 100
FIT = "fit rows.csv --time time --event event --out m.sf"


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    generator, shop = np.random.default_rng(0), np.arange(6 * LEVELS) % LEVELS
    x = generator.normal(size=len(shop))
    time, end = generator.exponential([np.exp(shop % 2 * 2.0), 5 * np.exp(x)])
    rows = pd.DataFrame({"shop": [f"s{k}" for k in shop], "x": x})
    rows = rows.assign(time=np.minimum(time, end), event=time < end)
    rows.to_csv("rows.csv", index=False)
    return rows


def test_the_flow_is_fitted_used_and_scored(rows, capsys):
    assert main(f"{FIT} --set members=1 --set hidden=[8] --set max_steps=50".split()) == 0
    assert "identifier" not in capsys.readouterr().err
    model = sf.load("m.sf")
    assert set(model.schema_.columns[0].levels) == set(rows["shop"])
    rows[:50].to_csv("few.csv", index=False)
    assert main(["predict", "m.sf", "few.csv", "--times", "1", "--out", "p.csv"]) == 0
    expected = model.predict_distribution(rows[:50]).survival([1])[:, 0]
    np.testing.assert_allclose(pd.read_csv("p.csv").filter(like="survival").squeeze(), expected, rtol=1e-6)
    capsys.readouterr()
    rows[: LEVELS + 600].to_csv("some.csv", index=False)
    assert main(["evaluate", "m.sf", "some.csv", "--times", "1,2", "--resamples", "0", "--json"]) == 0
    said = json.dumps(json.loads(capsys.readouterr().out))
    assert "not tested against or modelled on 'shop'" in said and "use Cox censoring weights" in said
    assert "baselines leave out 'shop'" in said and "There is no" not in said


def test_a_model_that_makes_indicators_refuses(capsys):
    assert main(f"{FIT} --model cox".split()) == 2
    assert f"'shop' has {LEVELS} levels; the limit is {MAX_LEVELS}" in capsys.readouterr().err


def test_a_subjects_id_is_warned_of(rows, capsys):
    rows[: 3 * LEVELS].to_csv("rows.csv", index=False)
    main(f"{FIT} --model cox".split())
    assert "'shop' looks like an identifier" in capsys.readouterr().err


def test_a_panel_keeps_every_level(rows):
    panel = rows[:LEVELS].assign(loan=np.arange(LEVELS), date=202401, age=1)
    read = sf.io.read_panel(panel, subject="loan", period="date", age="age", event="event", features=["shop"])
    assert read.X["shop"].nunique() == LEVELS
