"""The CPU seconds of calls whose kernels take other shapes on a GPU. Run it on two versions to compare."""

import time

import numpy as np

import survflow as sf
from experiments.common import parser, print_table

parser(__doc__).parse_args()
generator = np.random.default_rng(0)
X = generator.normal(size=(65536, 4))
y = sf.outcome(generator.exponential(40 * np.exp(X[:, 0] / 2)), generator.random(len(X)) < 0.6)
beran = sf.censoring.Beran(1.0).fit(X, y)
loans = sf.hazards.Weibull().fit(X[:5000], y[:5000]).predict_distribution(X[:1024])
exposure = generator.uniform(1, 2, 1024)


def losses(horizons, n):
    return sf.risk.simulate(loans, exposure, 0.5, horizons, 0.2, n=n)


CALLS = {
    "Beran curves, 256 queries on 65,536 rows": lambda: beran.predict_distribution(X[:256]).survival([5, 20]),
    "Beran weights, 16,000 rows": lambda: sf.censoring.ipcw_weights(
        X[:16000], y[:16000], sf.censoring.Beran(1.0)
    ),
    "Defaults of 1,024 loans, 100,000 draws": lambda: losses(12, 100_000).losses,
    "Three horizons, 30,000 draws": lambda: losses([6, 12, 24], 30_000).losses,
    "The same, and contributions": lambda: losses([6, 12, 24], 30_000).contributions(0.5),
    "NeuralRegressor, 4,000 rows": lambda: sf.censoring.NeuralRegressor(random_state=0).fit(
        X[:4000], X[:4000, 0] ** 2
    ),
}


def seconds(call):
    started = time.process_time()
    call()
    return time.process_time() - started


print_table(
    ["Call", "CPU seconds, the least of 7"],
    ((name, min(seconds(call) for _ in range(7))) for name, call in CALLS.items()),
    3,
)
