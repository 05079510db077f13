"""Harrell's C on many rows, against scikit-survival and lifelines."""

import numpy as np
from lifelines.utils import concordance_index
from sksurv.metrics import concordance_index_censored

import survflow as sf
from experiments.common import parser, print_table, timed
from survflow.metrics import concordance

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, default=100_000)
    rows, rng = arguments.parse_args().rows, np.random.default_rng(0)
    risk = rng.normal(size=rows)
    latent, censor = rng.exponential(np.exp(-risk)), rng.exponential(2, rows)
    time, event = np.minimum(latent, censor), latent <= censor
    results = {
        "survflow": timed(lambda: concordance(sf.outcome(time, event), risk)),
        "lifelines": timed(lambda: concordance_index(time, -risk, event)),
        "scikit-survival": timed(lambda: concordance_index_censored(event, time, risk)[0]),
    }
    ours = results["survflow"][0]
    table = [(name, f"{c:.6f}", took, took / ours) for name, (took, c) in results.items()]
    header = ["Library", "C", "Seconds", "Times survflow's"]
    print_table(header, table, digits=3)
