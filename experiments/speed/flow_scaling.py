"""Fit and prediction from 100,000 to 1,000,000 simulated loans, each size in a process of its own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import survflow as sf
from experiments.common import parser, peak_megabytes, print_table, timed
from survflow.data._simulate import loan_book


def measure(rows):
    book, warm_up = loan_book(rows), loan_book(1000)
    sf.FlowSurvival(random_state=0, max_steps=25).fit(warm_up.X, warm_up.y)
    fit, model = timed(lambda: sf.FlowSurvival(random_state=0).fit(book.X, book.y))
    predict, _ = timed(lambda: model.predict_distribution(book.X).survival([12, 24, 36]))
    return [f"{rows:,}", fit, model.history_[-1]["step"], predict, round(peak_megabytes())]


if __name__ == "__main__":
    parser(__doc__).parse_args()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        results = list(pool.map(measure, (100_000, 1_000_000)))
    print_table(["Rows", "Fit, s", "Steps", "Prediction, s", "Peak memory, MB"], results, digits=3)
