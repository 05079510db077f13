"""Write into tests/saved/ a model of each kind that has none yet: python tests/contract/save_missing.py

A file that is there stands for what users have on their disks, and is never written again.
"""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from catalogue import CATALOGUE, NEW, X, Y, answer, cohort, fitted, flow_with_detail, fresh, outcome_with

import survflow as sf

FOLDER = Path(__file__).parents[1] / "saved"
FORMULA = "ns(income, df=2) + poly(gearing, 2) * C(grade, ref='B') + offset(gearing / 4)"
KINDS = {name: lambda name=name: fitted(name) for name in CATALOGUE}
KINDS |= {
    f"{name}-causes": lambda name=name: fresh(name).fit(X, outcome_with("cause"))
    for name in ("FlowSurvival", "AalenJohansen", "Cox", "Weibull", "SmoothBackfitting", "SurvivalForest")
}
KINDS["GPDFit"] = lambda: sf.extremes.fit_gpd(Y["time"], 5.0, Y["event"])


def own_network():
    return eqx.nn.MLP(5, 4, 8, 1, jnp.tanh, key=jax.random.key(0))


def trained_flow(**settings):
    """Trained far from its linear start, with a skewed column and a mass, so that every weight matters."""
    X, y = cohort(600)
    time = np.where(y["event"] & (np.abs(y["time"] - 4) < 1), 4.0, y["time"])
    time *= np.where(X.gearing.abs() > 1, 3, 1)
    model = sf.FlowSurvival(members=2, penalty=0.1, max_steps=100, random_state=0, **settings)
    return model.fit(X.assign(income=X.income**4 / 50**3), sf.outcome(time, y["event"]))


def binned_flow():
    """With bins and looked-up levels."""
    X, y = cohort(3000)
    many = X.grade.astype(str) + np.where(np.arange(3000) % 2, "", (np.arange(3000) % 20).astype(str))
    time = y["time"] * np.where(np.sin(8 * X.gearing) > 0, 3, 1)
    model = sf.FlowSurvival(members=2, random_state=0)
    return model.fit(X.assign(grade=many), sf.outcome(time, y["event"]))


KINDS |= {
    "FlowSurvival-format-3": binned_flow,
    "FlowSurvival-warped": flow_with_detail,
    "FlowSurvival-stages": lambda: trained_flow(stages=2, shared_stage=1.0, cure=True, base="gumbel"),
    "FlowSurvival-windows": lambda: trained_flow(stages=2, windows="smooth", basis="neural", base="normal"),
    "FlowSurvival-network": lambda: trained_flow(network=own_network()),
    "FlowSurvival-format-2": lambda: trained_flow(cure=True),
    "FlowSurvival-format-2-network": lambda: trained_flow(network=own_network()),
    "FlowSurvival-format-2-warped": flow_with_detail,
    "Cox-strata": lambda: sf.hazards.Cox(strata="grade", robust=True).fit(X, Y),
    "Cox-finegray": lambda: sf.hazards.Cox(fine_gray="default").fit(X, outcome_with("cause")),
    "Cox-formula": lambda: sf.hazards.Cox(formula=FORMULA, robust=True).fit(X, Y),
    "Cox-frailty": lambda: sf.hazards.Cox(frailty=True).fit(
        X, sf.outcome(Y["time"], Y["event"], subject=Y["time"].argsort().argsort() // 40 * 10 + X.index % 10)
    ),
    "Weibull-formula": lambda: sf.hazards.Weibull(formula=FORMULA).fit(X, Y),
    "Weibull-robust": lambda: sf.hazards.Weibull(robust=True).fit(X, Y),
    "AalenJohansen-robust": lambda: sf.censoring.AalenJohansen(robust=True).fit(X, outcome_with("cause")),
    "FlowSurvival-monotone": lambda: trained_flow(
        monotone={"gearing": 1, "grade": ["A", "B"]}, linear=["income"]
    ),
    "GradientSelector-tuned": lambda: sf.gradients.GradientSelector(2, n_points=32).fit(X, Y),
}


def multi_state(model, **settings):
    """Those who fall ill in `Y` are then followed until they die, for as long as another subject took."""
    ill, subject = np.flatnonzero(Y["event"]), np.arange(len(Y))
    rows = np.r_[subject, ill]
    y = sf.outcome(
        np.r_[Y["time"], Y["time"][ill] + Y["time"][ill - 1]],
        cause=np.r_[np.where(Y["event"], "ill", ""), np.where(Y["event"][ill - 1], "dead", "")],
        entry=np.r_[0 * subject, Y["time"][ill]],
        subject=rows,
        state=np.repeat(["well", "ill"], [len(Y), len(ill)]),
    )
    return sf.MultiState(model, **settings).fit(X.iloc[rows], y)


KINDS["MultiState"] = lambda: multi_state(sf.censoring.AalenJohansen())
KINDS["MultiState-past"] = lambda: multi_state(sf.hazards.Weibull(alpha=1.0), past=True)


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
