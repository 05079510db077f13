"""Time a sweep of the flow's rate and penalty against one fit, in one process."""

import time

import survflow as sf
from experiments.common import parser, print_table
from survflow.data import loan_book
from survflow.runtime import require_device

SPACE = {
    "learning_rate": {"low": 0.003, "high": 0.05, "log": True},
    "penalty": {"low": 1.0, "high": 3000.0, "log": True},
}

arguments = parser(__doc__)
arguments.add_argument("--rows", type=int, default=2000)
arguments.add_argument("--trials", type=int, default=32)
arguments.add_argument("--folds", type=int, default=3)
arguments.add_argument("--device", choices=["cpu", "gpu", "auto"], default="auto")
arguments.add_argument("--cpu-time", action="store_true", help="count CPU seconds")
args = arguments.parse_args()
require_device(args.device)
book, flow = loan_book(args.rows), sf.FlowSurvival(random_state=0)
clock = time.process_time if args.cpu_time else time.perf_counter


def timed(work, *given, **settings):
    started = clock()
    return work(*given, **settings), clock() - started


first, second = (timed(flow.fit, book.X, book.y)[1] for _ in range(2))
found, seconds = timed(sf.sweep.search, flow, book.X, book.y, SPACE, trials=args.trials, folds=args.folds)
board = found.leaderboard
print_table(
    ["First fit, s", "Second fit, s", "Sweep, s", "Folds scored", "Trials pruned", "Sweep over second fit"],
    [
        (
            first,
            second,
            seconds,
            int(board["folds"].sum()),
            int(sum(board["state"] == "pruned")),
            seconds / second,
        )
    ],
    digits=3,
)
if (board["state"] == "failed").any():
    raise SystemExit(board["error"].dropna().iloc[0])
