"""A stress test of real auto loans, from the file to the report, on loans that the flow was not fitted on."""

import contextlib
import io
import json
import sys
from pathlib import Path

import pandas as pd

import survflow as sf
from experiments.common import parser, print_table
from survflow.cli import main as survflow

CONFIGS = Path(__file__).parents[2] / "configs"


def command(*words):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = survflow([*words, "--json"])
    return json.loads(output.getvalue()) if status == 0 else sys.exit(status)


def main():
    arguments = parser(__doc__, data=True)
    arguments.add_argument(
        "--out", type=Path, required=True, metavar="FOLDER", help="for the model and the report"
    )
    arguments.add_argument("--loans", type=int, default=4000, help="the size of the held-out book")
    options = arguments.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    history, book, model, report = (
        options.out / name for name in ("history.csv", "book.csv", "loans.sf", "stress.html")
    )
    loans = pd.read_csv(options.data / "auto_loans.csv").sample(frac=1, random_state=0)
    held = loans[: options.loans]
    held.to_csv(book, index=False)
    loans[options.loans :].to_csv(history, index=False)

    command("fit", history, "--config", CONFIGS / "loans.toml", "--out", model)
    summary = command("stress", model, book, "--scenarios", CONFIGS / "stress.toml", "--report", report)
    table = pd.DataFrame(summary["losses"])
    columns = {
        "Expected loss": "expected_loss",
        "VaR 99.9%": "value_at_risk_99.9",
        "ES 99.9%": "expected_shortfall_99.9",
        "Capital": "capital",
    }
    print_table(
        ["Scenario", "Months", "Defaults", *columns],
        [
            (
                row["scenario"],
                row["horizon"],
                round(row["expected_defaults"]),
                *(f"{row[key] / summary['exposure']:.1%}" for key in columns.values()),
            )
            for _, row in table.iterrows()
        ],
    )
    y = sf.outcome(held["Z"] - held["cur.age"], cause=held["D"] + 2 * held["R"])
    seen = sf.censoring.AalenJohansen().fit(held[[]], y).predict_distribution(held[:1])
    counts = [
        f"{len(held) * seen.incidence([h], 1)[0, 0]:.0f} by month {h:g}" for h in table["horizon"].unique()
    ]
    print(f"\nExposure {summary['exposure']:,.0f}. Defaults seen (Aalen-Johansen): {', '.join(counts)}.")


if __name__ == "__main__":
    main()
