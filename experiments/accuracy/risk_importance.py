"""The variance of the 99.9% shortfall with and without importance sampling, and its intervals' coverage."""

import numpy as np
from scipy import special

import survflow as sf
from experiments.common import parser, print_table
from survflow.hazards._weibull_law import WeibullLaw

NAMES, LEVEL = 1000, 0.999
COPULAS = {
    "Gaussian": {},
    "Student, 5 degrees of freedom": {"dof": 5},
    "Gaussian, 10 sectors": {"sector": np.arange(NAMES) % 10, "sector_correlation": 0.5},
}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=60)
    arguments.add_argument("--draws", type=int, default=20_000)
    options = arguments.parse_args()
    rng, rows = np.random.default_rng(0), []
    d = WeibullLaw(-np.log(-np.log1p(-special.expit(rng.normal(-4, 1, NAMES)))), 1.0, np.inf)
    exposure = rng.lognormal(0, 1, NAMES)

    def shortfall(n, seed, **settings):
        result = sf.risk.simulate(d, exposure, 0.45, 1, 0.2, n, seed, periods=1, **settings)
        return result.expected_shortfall(LEVEL), *result.interval("expected_shortfall", LEVEL)

    for name, copula in COPULAS.items():
        truth = shortfall(25 * options.draws, options.seeds, importance=LEVEL, **copula)[0]
        plain, aimed = (
            np.array(
                [shortfall(options.draws, seed, importance=aim, **copula) for seed in range(options.seeds)]
            ).T
            for aim in (None, LEVEL)
        )
        covered = [f"{np.mean((low <= truth) & (truth <= high)):.0%}" for _, low, high in (plain, aimed)]
        rows.append([name, round(plain[0].var() / aimed[0].var()), *covered])
    print_table(["Copula", "Variance cut by", "Coverage, plain", "Coverage, importance sampling"], rows)


if __name__ == "__main__":
    main()
