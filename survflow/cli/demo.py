"""Fit a simulated loan book, score the fit against the truth, and stress the book."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pydantic

import survflow as sf
from survflow._errors import unchecked
from survflow.cli._options import BaseOptions, check_folder
from survflow.cli._output import Result, format_table, say

if TYPE_CHECKING:
    import pandas as pd

    from survflow.data import Simulation
    from survflow.risk import StressTest

_BOOK_SIZE = 1000
_NEXT = "survflow explain loans.sf book.csv --time 12 --effect credit_score --plot score.png --out score.csv"
_SCENARIOS: list[dict[str, Any]] = [
    {"name": "recession", "shift": {"unemployment": 4.0}},
    {
        "name": "house price fall",
        "where": {"sector": "housing"},
        "scale": {"loan_to_value": 1.15},
        "lgd": 0.55,
    },
]


class Options(BaseOptions):
    out: Path = Path("survflow-demo")
    """The folder for the tables, the model, the figure and the report."""
    rows: int = pydantic.Field(20_000, ge=200)
    """The number of loans to learn from."""
    seed: pydantic.NonNegativeInt = 0
    """The seed of everything random."""

    def check_out(self) -> None:
        check_folder(self.out)


def run(options: Options) -> Result:
    from survflow.data import loan_book
    from survflow.io import write_table
    from survflow.plots import save_against_truth

    folder = options.out
    folder.mkdir(parents=True, exist_ok=True)
    history, book = loan_book(options.rows, options.seed), loan_book(_BOOK_SIZE, options.seed + 1)
    write_table(
        history.X.assign(months=history.y["time"], default=history.y["event"].astype(int)),
        folder / "loans.csv",
    )
    # Today is calm and lending is careful, so the scenarios stay within what the history has seen.
    today = book.X.assign(unemployment=5.0, loan_to_value=book.X["loan_to_value"].clip(upper=0.85))
    write_table(today, folder / "book.csv")

    say(f"Simulated {options.rows:,} loans, of which {history.y['event'].sum():,} defaulted.")
    say("Fitting a flow and a Cox model to them. JAX compiles first, so progress starts after a pause.")
    models = {"flow": sf.FlowSurvival(random_state=options.seed, verbose=True), "Cox": sf.hazards.Cox()}
    for model in models.values():
        unchecked(model.fit, history.X, history.y)
    models["flow"].outcome_columns_ = {"time": "months", "event": "default"}
    models["flow"].save(folder / "loans.sf")
    scores = _scores(models, book)
    save_against_truth(models, book, folder / "curves.png")

    say(f"Stressing a book of {_BOOK_SIZE:,} new loans, also on economies sampled from a history.")
    write_table(economy := _economy(options.seed), folder / "economy.csv")
    test = _stress(models["flow"], today, economy, options.seed)
    sf.plots.stress_report(test, folder / "stress.html", subtitle="A simulated loan book")
    parts = [
        f"Scores on {_BOOK_SIZE:,} new loans. The error is the mean distance from the true survival curve.\n"
        "A higher concordance and a lower Brier score are better; the truth shows the best to hope for.",
        format_table(scores, digits=3),
        "The book's losses within 48 months. VaR is the value at risk, and ES the mean loss beyond it.",
        format_table(test.table()),
        f"Open {folder / 'curves.png'} for the figure, and {folder / 'stress.html'} for the report.\n"
        f"The tables and the model are beside them. In that folder, try:\n\n  {_NEXT}",
    ]
    return Result({"folder": folder, "scores": scores, "losses": test.summary}, "\n\n".join(parts))


def _scores(models: dict[str, Any], book: Simulation) -> list[dict[str, Any]]:
    import numpy as np

    months = np.arange(2.0, 62, 2)
    curves = {"truth": book.survival(months)}
    curves |= {
        name: unchecked(model.predict_distribution, book.X).survival(months, warn=False)
        for name, model in models.items()
    }
    return [
        {
            "model": name,
            "error": np.abs(survival - curves["truth"]).mean(),
            "concordance": sf.metrics.concordance(book.y, -survival.sum(axis=1)),
            "brier": sf.metrics.integrated_brier_score(book.y, survival, months),
        }
        for name, survival in curves.items()
    ]


def _stress(model: sf.FlowSurvival, book: pd.DataFrame, economy: pd.DataFrame, seed: int) -> StressTest:
    loans = sf.risk.Book(book, exposure="balance", lgd=0.45, correlation=0.15, year=12, segment="sector")
    paths = sf.risk.ScenarioGenerator(random_state=seed).fit(economy).sample(500, 16, seed=seed)
    scenarios: list[sf.risk.Scenario | dict[str, Any]] = [
        *_SCENARIOS,
        *sf.risk.read_scenarios(paths, model=model),
    ]
    return sf.risk.stress(model, loans, scenarios, [48], n=50_000, seed=seed, loans_per_path=32)


def _economy(seed: int) -> pd.DataFrame:
    """Thirty years of slumps that come fast and fade slowly, ending in today's calm."""
    import numpy as np
    import pandas as pd

    shocks = np.random.default_rng(seed).exponential(size=120) ** 1.5
    slump = pd.Series(shocks).ewm(alpha=0.12).mean().ewm(alpha=0.5).mean().to_numpy()
    calm = slump[-1] + (slump - slump[-1]) * 0.22 / slump.std()
    dates = pd.period_range(end="2025Q4", periods=120, freq="Q").astype(str)
    return pd.DataFrame({"Date": dates, "unemployment": (5.0 * np.exp(calm - calm[-1])).round(1)})
