"""--validation, --callback and --warm-start."""

import json

import numpy as np
import pandas as pd

import survflow as sf
from survflow.cli import main


def write_month(path, seed, grades):
    generator = np.random.default_rng(seed)
    table = pd.DataFrame({"debt": generator.normal(size=300), "grade": generator.choice(list(grades), 300)})
    table.assign(months=generator.exponential(np.exp(-table.debt)), default=1).to_csv(path, index=False)


def test_next_months_refit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for seed, (name, grades) in enumerate({"may": "AB", "june": "ABC", "july": "BC"}.items()):
        write_month(f"{name}.csv", seed, grades)
    (tmp_path / "watching.py").write_text(
        "import json, pathlib\nnote = lambda check: pathlib.Path('last.json').write_text(json.dumps(check))\n"
    )
    outcome = "--time months --event default"
    assert main(f"fit may.csv {outcome} --set max_steps=50 --out may.sf".split()) == 0
    refit = f"fit june.csv {outcome} --out june.sf --warm-start may.sf"
    assert main(f"{refit} --validation july.csv --callback watching:note".split()) == 0
    june, july = (pd.read_csv(f"{name}.csv") for name in ("june", "july"))
    parts = [(part[["debt", "grade"]], sf.outcome(part.months, part.default)) for part in (june, july)]
    expected = sf.load("may.sf").set_params(warm_start=True).fit(*parts[0], validation=parts[1])
    np.testing.assert_allclose(sf.load("june.sf").predict(july), expected.predict(july), rtol=1e-4)
    assert json.loads((tmp_path / "last.json").read_text()) == sf.load("june.sf").history_[-1]
    capsys.readouterr()
    assert main(f"{refit} --callback builtins:print --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["out"] == "june.sf"
    for flags, message in {
        "--drop grade": "lacks the column 'grade'",
        "--validation june.csv": "names the training table",
        "--callback watching:absent": "was not found",
        "--model cox": "--warm-start has no use with the cox model",
    }.items():
        assert main(f"{refit} {flags}".split()) == 2
        assert message in capsys.readouterr().err
