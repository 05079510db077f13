"""The distance of the flow and of a boosted hazard from two simulated truths, as the rows grow."""

import itertools
import time
from pathlib import Path

import matplotlib.pyplot as plt

import survflow as sf
from experiments.boosted_hazard import BoostedHazard
from experiments.common import parser, print_table
from experiments.large_tables import TRUTHS

arguments = parser(__doc__)
arguments.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
arguments.add_argument("--truths", nargs="+", choices=TRUTHS, default=list(TRUTHS))
arguments.add_argument("--plot", type=Path, help="a picture to write")
options = arguments.parse_args()


def measure(truth, rows):
    train, test = TRUTHS[truth](rows, seed=0), TRUTHS[truth](10_000, seed=1)
    start = time.process_time()
    flow = sf.FlowSurvival(random_state=0).fit(train.X, train.y)
    middle = time.process_time()
    boosted = BoostedHazard().fit(train.X, train.y)
    end = time.process_time()
    ours = test.error(flow.predict_distribution(test.X).survival)
    theirs = test.error(lambda times: boosted.survival(test.X, times))
    return [truth, rows, ours, theirs, ours / theirs, round(middle - start), round(end - middle)]


shown, results = itertools.tee(measure(truth, rows) for truth in options.truths for rows in options.rows)
print_table(["Truth", "Rows", "Flow", "Boosted", "Ratio", "CPU s, flow", "CPU s, boosted"], shown, digits=3)
results = list(results)
if options.plot:
    figure, panels = plt.subplots(1, len(options.truths), figsize=(8, 3.2), sharey=True, squeeze=False)
    for truth, axes in zip(options.truths, panels[0], strict=True):
        for label, column in (("flow", 2), ("boosted hazard", 3)):
            axes.semilogx(
                options.rows, [row[column] for row in results if row[0] == truth], "o-", label=label
            )
        axes.set(title=truth, xlabel="Training rows")
    panels[0, 0].set(ylabel="Error in survival", ylim=(0, None))
    panels[0, 0].legend(frameon=False)
    figure.savefig(options.plot, dpi=110, bbox_inches="tight")
