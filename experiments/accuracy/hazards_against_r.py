"""Cox, Weibull and group comparisons on real data, beside those published from R's survival package."""

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table
from survflow.censoring import compare_groups
from survflow.hazards import Cox, Weibull


def cox(X, y, ties="efron", errors=True):
    model = Cox(ties).fit(X, y)
    return np.r_[model.coef_, model.standard_errors_] if errors else model.coef_.ravel()


def comparisons(folder):
    lung = pd.read_csv(folder / "lung.csv")
    for columns, published in [
        (["age", "sex"], [0.017045, -0.513219, 0.009223, 0.167458]),
        (["age", "sex", "wt.loss"], [0.0200882, -0.5210319, 0.0007596, 0.0096644, 0.1743541, 0.0061934]),
    ]:
        rows = lung.dropna(subset=columns)
        y = sf.outcome(rows.time, rows.status == 2)
        yield f"lung, Cox on {', '.join(columns)}", cox(rows[columns], y), published

    rows = lung.dropna(subset="ph.ecog")
    model = Weibull().fit(rows[["ph.ecog", "sex"]], sf.outcome(rows.time, rows.status == 2))
    ours = np.r_[model.intercept_, model.coef_, 1 / model.shape_]
    yield "lung, Weibull on ph.ecog, sex", ours, [5.8195907, -0.3557319, 0.4013684, 0.7310495]

    rows = pd.read_csv(folder / "veteran.csv")
    ours = cox(rows[["trt", "prior", "karno"]], sf.outcome(rows.time, rows.status))
    yield "veteran, Cox", ours, [0.180197, -0.005551, -0.033771, 0.183468, 0.020225, 0.005114]

    rows = pd.read_csv(folder / "channing.csv").query("age > ageentry")
    ours = cox(rows[["gender"]], sf.outcome(rows.age, rows.death, entry=rows.ageentry))
    yield "channing, Cox with delayed entry", ours, [-0.3163, 0.1731]

    rows = pd.read_csv(folder / "stanford_jasa1.csv")
    X = rows[["age", "surgery", "transplant"]]
    X = X.assign(age_after=X.age * X.transplant, surgery_after=X.surgery * X.transplant)
    ours = cox(X, sf.outcome(rows.stop, rows.event, entry=rows.start), "breslow", errors=False)
    yield "stanford_jasa1, Breslow, (start, stop]", ours, [0.01386, -0.54652, 0.11572, 0.03473, -0.29037]

    rows = pd.read_csv(folder / "mgus2.csv").dropna(subset="mspike")
    y = sf.outcome(rows.ptime, cause=np.where(rows.pstat == 1, 1, 2 * rows.death))
    ours = cox(rows[["age", "sex", "mspike"]], y, "breslow", errors=False)
    yield "mgus2, Breslow, two causes", ours, [0.0163, -0.0050, 0.8840, 0.0649, 0.3873, -0.0590]

    rows = pd.read_csv(folder / "mgus2.csv")
    y = sf.outcome(rows.ptime, cause=np.where(rows.pstat == 1, 1, 2 * rows.death))
    fits = [Cox(fine_gray=cause).fit(rows[["sex"]], y) for cause in (1, 2)]
    yield "mgus2, Fine-Gray coefficients", np.ravel([fit.coef_ for fit in fits]), [-0.2290, 0.23349]
    yield "mgus2, Fine-Gray errors", np.ravel([fit.standard_errors_ for fit in fits]), [0.1858, 0.06828]
    lost = [compare_groups(y, rows.sex, cause=cause, horizon=240).table.time_lost / 12 for cause in (1, 2)]
    yield "mgus2, years lost to each cause", np.ravel(lost), [1.323284, 1.064693, 8.823108, 10.260294]

    rows = lung[lung["ph.ecog"] < 3]
    table = compare_groups(sf.outcome(rows.time, rows.status == 2), rows["ph.ecog"], scale="log").table
    ours = np.ravel(table[["median", "median_lower", "median_upper"]])
    yield "lung, medians with intervals", ours, [394, 348, 574, 306, 268, 429, 199, 156, 288]


if __name__ == "__main__":
    folder = parser(__doc__, data=True).parse_args().data
    table = [(name, len(ours), np.abs(ours - theirs).max()) for name, ours, theirs in comparisons(folder)]
    print_table(["Data and model", "Values compared", "Largest difference"], table, digits=1)
