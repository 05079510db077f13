"""Leave-one-out Beran weights against blocked NumPy, and their memory on a large sample."""

import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import survflow as sf
from experiments.common import parser, peak_megabytes, print_table, timed

BANDWIDTH = 1.5


def sample(rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 8))
    true, limit = rng.exponential(np.exp(X[:, 0] / 2)), rng.exponential(np.exp(X[:, 1] / 2))
    return X, sf.outcome(np.minimum(true, limit), true <= limit)


def ours(X, y):
    return sf.censoring.ipcw_weights(X, y, sf.censoring.Beran(BANDWIDTH, standardize=False))


def blocked_numpy(X, y, dtype, threads=1, block=32):
    """For distinct times. Only events need a weight, and only censorings before them a running sum."""
    order = np.argsort(y["time"])
    points, event = (X[order] / BANDWIDTH).astype(dtype), y["event"][order]
    halves, weights = np.sum(points**2, axis=1) / 2, np.zeros(len(X))
    events, censored = np.flatnonzero(event), np.flatnonzero(~event)

    def weigh(start):
        rows = events[start : start + block]
        kernel = points[rows] @ points.T
        kernel -= halves
        kernel -= halves[rows, None]
        np.exp(kernel, out=kernel)
        kernel[np.arange(len(rows)), rows] = 0
        end = rows[-1] + 1
        kernel[:, end - 1] += kernel[:, end:].sum(axis=1)
        at_risk = np.cumsum(kernel[:, end - 1 :: -1], axis=1)[:, ::-1]
        earlier = censored[: np.searchsorted(censored, end)]
        after = at_risk[:, earlier + 1]
        counts = (earlier < rows[:, None]) & (after > 0)
        factors = np.divide(at_risk[:, earlier], after, out=np.ones_like(after), where=counts)
        weights[order[rows]] = factors.prod(axis=1)

    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        list(pool.map(weigh, range(0, len(events), block)))
    return weights


def textbook_numpy(X, y, block=128):
    """The product-limit formula on blocks of the kernel matrix, with no part of it skipped."""
    order = np.argsort(y["time"])
    points, event = X[order] / BANDWIDTH, y["event"][order]
    halves, weights = np.sum(points**2, axis=1) / 2, np.zeros(len(X))
    for rows in np.array_split(np.arange(len(X)), len(X) // block):
        kernel = np.exp(points[rows] @ points.T - halves - halves[rows, None])
        kernel[np.arange(len(rows)), rows] = 0
        at_risk = np.cumsum(kernel[:, ::-1], axis=1)[:, ::-1]
        counts = ~event & (np.arange(len(X)) < rows[:, None]) & (kernel < at_risk)
        hazards = np.divide(kernel, at_risk, out=np.zeros_like(kernel), where=counts)
        weights[order[rows]] = event[rows] / np.prod(1 - hazards, axis=1)
    return weights


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--large", type=int, default=200_000, help="rows of the memory run; 0 skips it")
    large = arguments.parse_args().large
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    X, y = sample(20_000)
    first = timed(lambda: ours(X, y))[0]
    seconds, weights = timed(lambda: ours(X, y), 5)
    rows = [
        ["survflow", 20_000, seconds, 1.0, ""],
        ["survflow, first call", 20_000, first, first / seconds, ""],
    ]
    if large:
        took = timed(lambda: ours(*sample(large)))[0]
        rows.append([f"survflow, peak memory {peak_megabytes():.0f} MB", large, took, "", ""])
    peers = {
        "blocked NumPy, the formula as it stands": lambda: textbook_numpy(X, y),
        "blocked NumPy, needless work skipped": lambda: blocked_numpy(X, y, np.float64),
        "the same in float32": lambda: blocked_numpy(X, y, np.float32),
        "the same in float32, on every core": lambda: blocked_numpy(X, y, np.float32, os.cpu_count()),
    }
    for name, peer in peers.items():
        took, expected = timed(peer, 5)
        gap = np.max(np.abs(weights - expected)[y["event"]] / expected[y["event"]])
        rows.append([name, 20_000, took, took / seconds, float(gap)])
    print_table(["Method", "Rows", "Seconds", "Ratio to survflow", "Largest relative gap"], rows, 3)


if __name__ == "__main__":
    main()
