import json

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import fit, main
from survflow.cli._flags import parse


def settings(*words):
    options = parse("fit", "", fit.Options, ["x.csv", "--out", "m.sf", *words])
    again = fit.Options.model_validate(options.model_dump(exclude_unset=True))  # as a sweep's trials are made
    assert again.set == options.set
    return options.set


@pytest.mark.parametrize(
    ("flags", "config", "monotone"),
    [
        ("--monotone a=+1,b=-1", "[monotone]\na = 1\nb = -1", {"a": 1, "b": -1}),
        ("--monotone g=A<B --monotone a=1", '[monotone]\ng = ["A", "B"]\na = 1', {"g": ["A", "B"], "a": 1}),
        (
            "--monotone d:a=1,p:a=-1 --monotone d:b=-1",
            "[monotone.d]\na = 1\nb = -1\n[monotone.p]\na = -1",
            {"d": {"a": 1, "b": -1}, "p": {"a": -1}},
        ),
    ],
)
def test_flags_and_config_give_the_same_settings(flags, config, monotone, tmp_path):
    (tmp_path / "fit.toml").write_text(f'linear = ["a"]\n{config}')
    right = {"monotone": monotone, "linear": ["a"]}
    assert settings("--cause", "status", "--linear", "a", *flags.split()) == right
    assert settings("--config", str(tmp_path / "fit.toml")) == right


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--monotone a=up", "not 'a=up'"),
        ("--monotone a=1,a=-1", "twice"),
        ("--linear a --set linear=b", "Both"),
    ],
)
def test_unclear_constraints_are_refused(flags, message):
    with pytest.raises(sf.InputError, match=message):
        settings(*flags.split())


def test_fit_holds_the_sign_and_prints_the_linear_effects(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(400, 2)), columns=["a", "b"])
    rows.assign(time=rng.exponential(np.exp(rows.a - 0.5 * rows.b)), event=1).to_csv("x.csv", index=False)
    words = "fit x.csv --time time --event event --monotone a=1 --linear b --out m.sf"
    assert main(f"{words} --set max_steps=50 --set members=1 --json".split()) == 0
    model, (effect,) = sf.load("m.sf"), json.loads(capsys.readouterr().out)["coefficients"]
    assert effect == {"feature": "b", **model.linear_effects().loc["b"]}
    low, high = (model.predict_distribution(rows.assign(a=a)).survival([1]) for a in (-1, 1))
    assert np.all(high <= low + 1e-6)  # though the data point the other way
    assert main([*words.split(), "--model", "cox"]) == 2
    assert "no setting 'monotone'" in capsys.readouterr().err
