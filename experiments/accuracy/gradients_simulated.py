"""Gradients against a known truth: the error by sample size, selection under censoring, and search recall."""

import numpy as np

import survflow as sf
from experiments.common import parser, print_table
from survflow.core._neighbours import Neighbours


def error(rows, generator):
    X, at = generator.uniform(-1, 1, (rows, 3)), generator.uniform(-0.8, 0.8, (100, 3))
    y = np.sin(2 * X[:, 0]) + X[:, 1] ** 2 + generator.normal(0, 0.1, rows)
    truth = np.c_[2 * np.cos(2 * at[:, 0]), 2 * at[:, 1], np.zeros(len(at))]
    return np.sqrt(np.mean((sf.gradients.knn_gradient(X, y, at) - truth) ** 2))


def found(rows, generator):
    X = generator.normal(size=(rows, 100))
    time = np.exp(X[:, -5:] @ [0.5, -0.5, 0.4, 0.4, -0.3] + generator.normal(0, 0.4, rows))
    censor = np.exp(generator.normal(0, 1.2, rows))
    y = sf.outcome(np.minimum(time, censor), time <= censor)
    return sf.gradients.GradientSelector(5).fit(X, y).get_support()[-5:].sum()


def recalls(columns, factors, generator):
    points = generator.normal(size=(20_050, columns))
    if factors < columns:
        points = 0.1 * points + generator.normal(size=(len(points), factors)) @ generator.normal(
            size=(factors, columns)
        )
    return [
        Neighbours(points[50:], norm, "approximate").recall(points[:50], 50) for norm in ("euclidean", "max")
    ]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=5)
    repeats, generator = range(arguments.parse_args().repeats), np.random.default_rng(0)
    errors = [
        [rows, np.mean([error(rows, generator) for _ in repeats])] for rows in (250, 1000, 4000, 16_000)
    ]
    print_table(["Rows", "Root mean squared error"], errors, 2)
    print()
    counts = [[rows, ", ".join(str(found(rows, generator)) for _ in repeats)] for rows in (250, 500)]
    print_table(["Rows, half censored", "Active variables among the top 5, by run"], counts)
    print()
    shapes = [(10, 10), (500, 8), (500, 30), (500, 500)]
    rows = [[*shape, *recalls(*shape, generator)] for shape in shapes]
    print_table(["Columns", "Underlying factors", "Recall, Euclidean", "Recall, max norm"], rows, 2)
