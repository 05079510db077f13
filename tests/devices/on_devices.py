"""Every user of the devices, on problems of several blocks. Run as a script, it adds a fit as on a GPU."""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import survflow as sf
from survflow.core import Neighbours
from survflow.flow.training import _feed
from survflow.runtime import map_blocks, on_each_device


def results(model, X, y):
    generator = np.random.default_rng(0)
    points = generator.normal(size=(2100, 2))
    times = sf.outcome(np.exp(points[:, 0]) * generator.pareto(2, 2100), generator.random(2100) < 0.7)
    d = model.predict_distribution(X[:150])
    return {
        "survival": d.survival([5, 20]),
        "samples": d.sample(600, seed=1)[:, :50],
        "slopes": model.cumulative_hazard_gradient(X, [10]),
        "losses": sf.risk.simulate(d, 1.0, 0.5, 12, 0.2, n=1000, block_size=256).losses,
        "weights": sf.censoring.ipcw_weights(points, times),
        "neighbours": Neighbours(points, search="device").query(points, 3)[1],
        "gradients": sf.gradients.knn_gradient(points, points[:, 0] ** 2, points, k=20, alpha=0.01),
        "tails": sf.extremes.ConditionalTail(3.0).fit(points, times).tail_index(points[:300]),
        "brier": sf.metrics.brier_score(y, np.full((len(y), 80), 0.5), np.linspace(1, 30, 80)),
    }


if __name__ == "__main__":
    model, settings, X, y = pickle.loads(Path(sys.argv[1]).read_bytes())
    found = results(model, X, y)
    found["devices"] = map_blocks(lambda rows: np.full(len(rows), rows.device.id), np.zeros(10), size=2)
    tasks = [lambda task=task: [task, jax.numpy.zeros(1).device.id] for task in range(10)]
    found["turns"] = list(on_each_device(tasks, len(tasks)))
    found["recursive"] = sf.FlowSurvival(**settings | {"adjoint": "recursive"}).fit(X, y).ensemble_.parameters
    with jax.transfer_guard("disallow"):
        found["streamed"] = sf.FlowSurvival(**settings).fit(X, y).ensemble_.parameters
        _feed.on_accelerator = lambda: True
        found["resident"] = sf.FlowSurvival(**settings).fit(X, y).ensemble_.parameters
    np.savez(sys.argv[2], **found)
