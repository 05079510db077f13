"""Provisions in each stage against the truth of a simulated book with arrears, cures and second defaults."""

import warnings

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, print_table

# The chain's last state is a loan that has been late. The panel shows it as current.
SHOWN = np.array(["current", "30", "60", "default", "prepaid", "written off", "current"])
DEFAULT, MONTHS, TERM, LGD = 3, 60, 72, 0.4
MODELS = {
    "flow": lambda: sf.MultiState(sf.FlowSurvival(random_state=0)),
    "Weibull": lambda: sf.MultiState(sf.hazards.Weibull()),
}


def monthly_chances(score, scar):
    """A loan that has been late slips `scar` times as fast."""
    chances, slips = np.zeros((len(score), 7, 7)), 0.015 * np.exp(-0.5 * score)
    chances[:, [0, 6], 1] = -np.expm1(-np.outer(slips, [1, scar]))
    origins, destinations = [0, 6, 1, 1, 2, 2, 2, 3, 3], [4, 4, 6, 2, 6, 1, 3, 6, 5]
    chances[:, origins, destinations] = 0.01, 0.01, 0.4, 0.3, 0.1, 0.1, 0.5, 0.06, 0.12
    return chances + np.eye(7) * (1 - chances.sum(axis=2, keepdims=True))


def simulate(count, scar, seed):
    """A row for each open loan and month, with the state at its end."""
    generator = np.random.default_rng(seed)
    loans = pd.DataFrame({"loan": range(count), "score": generator.normal(size=count)})
    opened, state, rows = generator.integers(-1, MONTHS - 5, count), np.zeros(count, int), []
    below = monthly_chances(loans.score, scar).cumsum(axis=2)[..., :-1]
    for now, month in enumerate(pd.period_range("2018-01", periods=MONTHS, freq="M")):
        is_open = (opened < now) & ~np.isin(state, (4, 5))
        moved = (below[loans.loan, state] < generator.random((count, 1))).sum(axis=1)
        state = np.where(is_open, moved, state)
        rows.append(loans.assign(month=str(month), age=now - opened, chain=state)[is_open])
    panel = pd.concat(rows, ignore_index=True)
    return panel.assign(status=SHOWN[panel.chain], balance=1000.0 + panel.loan % 100)


def true_provisions(panel, scar):
    """For a balance that is owed until the term, without discounting."""
    book = panel[(panel.month == panel.month.max()) & ~panel.chain.isin((4, 5))]
    stage = np.select([book.chain == DEFAULT, book.chain.isin((1, 2))], [3, 2], 1)
    horizon = np.minimum(np.where(stage == 1, 12, TERM), TERM - book.age)
    chances, where = monthly_chances(book.score, scar), np.eye(7)[book.chain]
    chance = where[:, DEFAULT].copy()
    for month in range(TERM):
        where[:, DEFAULT] = 0
        where = np.einsum("li,lij->lj", where, chances)
        chance += where[:, DEFAULT] * (month < horizon)
    return (LGD * book.balance * chance).groupby(stage).sum()


def rows(count, seeds):
    for chain, scar in {"Markov": 1, "scarred": 3}.items():
        for seed in range(seeds):
            panel = simulate(count, scar, seed)
            columns = {"subject": "loan", "period": "month", "age": "age", "state": "status"}
            training, truth = (
                sf.io.read_panel(panel, **columns, features=["score"]),
                true_provisions(panel, scar),
            )
            for name, model in MODELS.items():
                fitted = training.fit(model())
                terms = {"term": TERM, "discount_rate": 0, "cause": "default", "arrears": ["30", "60"]}
                book = sf.risk.read_book(panel, fitted, "balance", LGD, **terms)
                found = sf.risk.expected_credit_loss(fitted, book).loans
                yield [chain, seed, name, *(found.groupby("stage").provision.sum() / truth)]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--loans", type=int, default=30_000)
    arguments.add_argument("--seeds", type=int, default=2)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    header = ["Chain", "Seed", "Model", "Stage 1", "Stage 2", "Stage 3"]
    print_table(header, rows(options.loans, options.seeds), digits=3)
