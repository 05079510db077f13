"""Write into tests/saved/ a model of each kind that has none yet: python tests/contract/save_missing.py

A file that is there stands for what users have on their disks, and is never written again.
"""

import json
from pathlib import Path

from catalogue import CATALOGUE, NEW, X, Y, answer, fitted, fresh, outcome_with

import survflow as sf

FOLDER = Path(__file__).parents[1] / "saved"
KINDS = {name: lambda name=name: fitted(name) for name in CATALOGUE}
KINDS |= {
    f"{name}-causes": lambda name=name: fresh(name).fit(X, outcome_with("cause"))
    for name in ("FlowSurvival", "AalenJohansen", "Cox", "Weibull", "SmoothBackfitting", "SurvivalForest")
}
KINDS["GPDFit"] = lambda: sf.extremes.fit_gpd(Y["time"], 5.0, Y["event"])


def main():
    rows = NEW[:4]
    for name, fit in KINDS.items():
        if not (path := FOLDER / f"{name}.sf").exists():
            model = fit()
            table = rows.astype(object).where(rows.notna(), None).to_dict("list")
            record = {"X": table, "answer": answer(model, rows).tolist()}
            path.with_suffix(".json").write_text(json.dumps(record) + "\n")
            model.save(path)
            print("Wrote", path.name)


if __name__ == "__main__":
    main()
