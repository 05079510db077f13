"""The weights in a checkpoint of formats 1 and 2, which did not say what they were the weights of.

Those fits trained a tanh network, and on a large table went on to one like today's. Only their shapes and
their rules for ending are known here: an unfinished one goes on under today's schedule.
"""

from __future__ import annotations

import dataclasses
import json
import math
from typing import Any

import numpy as np

from survflow.core import Observations
from survflow.flow._inputs import Inputs, Ranking, bin_edges, rank
from survflow.flow._time_scale import TimeScale, typical_times
from survflow.flow.training._architecture import Design
from survflow.flow.training._budget import Budget
from survflow.flow.training._checkpoint import Checkpoint
from survflow.flow.training._run import Run
from survflow.flow.training._schedule import first_penalty
from survflow.flow.training._survey import Survey
from survflow.nn import Member, Network, Perceptron, by_name, from_names, named_shapes
from survflow.runtime import bucket
from survflow.storage import named_weights

_WEIGHTS = "0.conditioner.network.weights."


def released_run(
    saved: Checkpoint,
    today: Design,
    fresh: np.ndarray,
    budget: Budget,
    survey: Survey,
    encoded: np.ndarray,
    groups: np.ndarray,
) -> tuple[Design, Run]:
    """A new fit of the same table and settings has the design `today`, and starts from `fresh` weights."""
    last, small = saved.run, saved.run.get("small") or saved.run
    done = _is_finished(saved, budget)
    run = small if done and small["best_loss"] <= last["best_loss"] else last
    inputs, hidden = dataclasses.replace(today.inputs, rankings=()), json.loads(saved.settings["hidden"])
    network: Any = budget.settings.network
    if run is not small:
        inputs, network = _large_network(run["kept"], inputs, survey, encoded, groups)
    elif network is None:
        sizes = (inputs.padded_width + 4 * inputs.coded, *((32, 32) if hidden == "auto" else hidden))
        network = Perceptron.random(sizes, np.random.default_rng(0))
    flows = tuple(_with_network(flow, network, inputs) for flow in today.flows)
    kept = from_names(flows, named_weights(run["kept"], named_shapes(flows)))
    history = small["history"] + (last["history"] if last is not small else [])
    penalty = next((c["penalty"] for c in small["history"] if c["step"] == small["kept_at"]), 3000.0)
    if not done:  # any higher, and today's prior would shut the network out
        penalty = min(penalty, first_penalty(budget))
    steps = dict.fromkeys(("first", "step", "kept_at", "improved_at"), last["step"])
    design = dataclasses.replace(today, inputs=inputs, flows=flows)
    if run is small and not done and _had_two_networks(saved, budget):
        design, kept = today, _in_new_network(by_name(flows, kept), today.flows, fresh)
    return design, Run(kept, last["rate"], penalty, penalty, **steps, done=done, history=history)


def released_time_scale(observed: Observations, weights: np.ndarray, masses: np.ndarray) -> TimeScale:
    event = observed.cause >= 0
    logs = np.log(typical_times(observed)[event])
    center = np.average(logs, weights=weights[event])
    variance = np.average((logs - center) ** 2, weights=weights[event]) + 1 / (1 + len(logs)) ** 2
    return TimeScale(float(np.exp(center)), float(np.sqrt(variance)), masses)


def _with_network(flow: Member, network: Any, inputs: Inputs) -> Member:
    own, head, levels = flow.conditioner, flow.conditioner.head, flow.conditioner.levels
    if isinstance(network, Network | Perceptron):
        width = len(network.biases[-1]) if network.biases else inputs.padded_width + 4 * inputs.coded
        head = np.zeros((width, own.bias.size))
    if levels is not None:
        size = 16 if isinstance(network, Network) else 4
        levels = dataclasses.replace(levels, vectors=np.zeros((len(levels.vectors), size)))
    return Member(dataclasses.replace(own, network=network, head=head, levels=levels), flow.time_map)


def _large_network(
    weights: dict[str, np.ndarray], inputs: Inputs, survey: Survey, encoded: np.ndarray, groups: np.ndarray
) -> tuple[Inputs, Network]:
    """A number had 32 bins if it showed an effect and else 4, and up to four had waves of their rank."""
    evidence, rankings = survey.numbers(inputs), []
    sample = encoded[:: len(encoded) // 100_000 + 1]
    for feature in (feature for feature in evidence if inputs.gain[feature]):
        knots = bin_edges(sample[:, feature], 32 if evidence[feature] > 0 else 4)
        rankings.append(Ranking(feature, knots, np.arange(len(knots), dtype=float)))
    ramps = tuple(len(own.knots) - 1 for own in rankings)
    rankings += [rank(sample, j) for j in survey.wavy(list(evidence), groups) if inputs.gain[j]]
    layers = [
        np.zeros(array.shape[1:]) for name, array in sorted(weights.items()) if name.startswith(_WEIGHTS)
    ]
    plain, waves = len(inputs.gain) + len(inputs.scores), len(rankings) - len(ramps)
    biases = tuple(np.zeros(len(layer.T)) for layer in layers)
    network = Network(np.zeros(plain + len(rankings)), tuple(layers), biases, plain, ramps, waves, 4.0, 0.0)
    return dataclasses.replace(inputs, rankings=tuple(rankings)), network


def _in_new_network(old: dict[str, np.ndarray], flows: tuple[Member, ...], fresh: np.ndarray) -> np.ndarray:
    """The linear score and the field go on. The tanh network was about to be replaced in any case."""
    replaced = {"network", "head", "vectors", "skip", "loadings"}
    carried = {name: array for name, array in old.items() if not replaced & set(name.split("."))}
    return from_names(flows, by_name(flows, fresh) | carried)


def _had_two_networks(saved: Checkpoint, budget: Budget) -> bool:
    settings = budget.settings
    free = saved.recipe == 2 and settings.hidden is None and settings.network is None
    return free and settings.effort * min(budget.rows / 10, budget.events) >= 1000


def _is_finished(saved: Checkpoint, budget: Budget) -> bool:
    run, rows, settings = saved.run, budget.rows, budget.settings
    step, waited = run["step"], run["step"] - run["improved_at"]
    usual = saved.batch_size if saved.recipe == 1 else bucket(min(rows // 128, 1024), least=256)
    pace = min(saved.batch_size, rows) / min(usual, rows)
    if settings.max_steps and step >= settings.max_steps:
        return True
    if not run.get("small"):
        if _had_two_networks(saved, budget):
            return False
        at_last = not settings.max_steps and step >= round(5000 / min(pace, 1))
        return at_last or waited >= (settings.patience or 200 / min(pace, 1))
    first, epoch = run["small"]["step"], max(rows / usual, 25) / min(pace, 2)
    span = min(epoch, 500 / min(pace, 2))
    epochs = max(32 * math.sqrt(settings.effort * 20_000 / rows), 1.0)
    at_last = not settings.max_steps and step - first >= epochs * epoch
    patience = settings.patience or max(2 * span, 0.3 * (run["improved_at"] - first))
    return at_last or (waited >= patience and run["history"][-1]["step"] == step)
