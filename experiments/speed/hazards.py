"""Fitting Cox and Weibull models, against lifelines and scikit-survival."""

import time

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table
from survflow.hazards import Cox, Weibull


def cohort(rows):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(rows, 10))).add_prefix("x")
    latent, censor = rng.exponential(1000 * np.exp(X.x1 / 2 - X.x0)), rng.exponential(2000, rows)
    return X, sf.outcome(np.ceil(np.minimum(latent, censor)), latent <= censor)


def cpu_seconds(function, repeats=1):
    """The least over `repeats` calls, and the last result."""
    spent = []
    for _ in range(repeats):
        start, result = time.process_time(), function()
        spent.append(time.process_time() - start)
    return min(spent), result


if __name__ == "__main__":
    from lifelines import CoxPHFitter, WeibullAFTFitter
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, default=50_000)
    rows = arguments.parse_args().rows
    X, y = cohort(rows)
    frame, table = X.assign(time=y["time"], event=y["event"]), []
    for Model, peer, fit in [
        (Cox, "lifelines", lambda: CoxPHFitter().fit(frame, "time", "event").params_),
        (Cox, "scikit-survival", lambda: CoxPHSurvivalAnalysis(ties="efron").fit(X, y).coef_),
        (
            Weibull,
            "lifelines",
            lambda: WeibullAFTFitter().fit(frame, "time", "event").params_["lambda_"][X.columns],
        ),
    ]:
        (ours, model), (theirs, coef) = (
            cpu_seconds(lambda Model=Model: Model().fit(X, y), 2),
            cpu_seconds(fit),
        )
        gap = f"{np.abs(model.coef_ - coef).max():.0e}"
        table.append((Model.__name__, f"{rows:,}", ours, peer, theirs, theirs / ours, gap))
    X, y = cohort(20 * rows)
    for Model in (Cox, Weibull):
        table.append(
            (Model.__name__, f"{len(y):,}", cpu_seconds(lambda Model=Model: Model().fit(X, y))[0], *[""] * 4)
        )
    print_table(
        ["Model", "Rows", "CPU seconds", "Peer", "Its seconds", "Ratio", "Largest gap in coefficients"],
        table,
        3,
    )
