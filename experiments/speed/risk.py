"""Speed and memory of the portfolio simulation, against a vectorised NumPy copula."""

import time

import numpy as np
from scipy import special, stats

import survflow as sf
from experiments.common import parser, peak_megabytes, print_table
from survflow.hazards._weibull_law import WeibullLaw

CORRELATION = 0.2


def numpy_copula(probability, amounts, draws, seed=0):
    """The quickest form we found: float32, NumPy's fastest generator, and blocks that stay in the cache."""
    rng = np.random.Generator(np.random.SFC64(seed))
    spread = np.sqrt(1 - CORRELATION)
    threshold, amounts = (special.ndtri(probability) / spread).astype("f4"), amounts.astype("f4")
    factor = (rng.standard_normal(draws) * np.sqrt(CORRELATION) / spread).astype("f4")
    losses, block = np.empty(draws), np.empty((10, len(amounts)), "f4")
    for start in range(0, draws, len(block)):
        latent = block[: draws - start]
        rng.standard_normal(out=latent, dtype="f4")
        latent += factor[start : start + len(block), None]
        losses[start : start + len(block)] = (latent <= threshold) @ amounts
    return losses


def timed(function):
    """The CPU seconds of all threads, and the result."""
    started, result = time.process_time(), function()
    return time.process_time() - started, result


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--names", type=int, default=10_000)
    arguments.add_argument("--draws", type=int, default=100_000)
    options = arguments.parse_args()
    rng = np.random.default_rng(0)
    probability = special.expit(rng.normal(-4, 1, options.names))
    exposure = rng.lognormal(0, 1, options.names)
    d, simulate = WeibullLaw(-np.log(-np.log1p(-probability)), 1.0, np.inf), sf.risk.simulate

    def ours():
        return simulate(d, exposure, 0.45, 1.0, CORRELATION, options.draws).losses

    def amortising():
        terms = {"maturity": 5.0, "interest_rate": 0.07, "discount_rate": 0.03}
        return simulate(d, exposure, stats.beta(2.25, 2.75), 1.0, CORRELATION, options.draws, **terms).losses

    runs = {
        "NumPy": timed(lambda: numpy_copula(probability, 0.45 * exposure, options.draws)),
        "survflow, first call": timed(ours),
        "survflow, compiled": timed(ours),
        "survflow, with amortisation and a random loss given default": timed(amortising),
    }
    print_table(
        [f"{options.names:,} names x {options.draws:,} draws", "CPU s", "Speed-up", "99% value at risk"],
        [
            (name, took, runs["NumPy"][0] / took, np.quantile(losses, 0.99))
            for name, (took, losses) in runs.items()
        ],
        digits=3,
    )
    print(f"\nPeak memory of the whole process: {peak_megabytes():.0f} MB.")


if __name__ == "__main__":
    main()
