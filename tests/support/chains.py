"""Histories from chains whose laws are known."""

import numpy as np
import pandas as pd

import survflow as sf

STATES = ["well", "ill", "dead"]
RATES = np.array([[0, 0.30, 0.05], [0.40, 0, 0.25], [0, 0, 0]])


def rates(dose):
    """A dose raises the rate of falling ill."""
    own = RATES.copy()
    own[0, 1] *= np.exp(0.7 * dose)
    return own


def generator(dose):
    return rates(dose) - np.diag(rates(dose).sum(axis=1))


def stays(subjects, seed=0):
    """A Markov chain in continuous time, seen from age 0 to between 4 and 8."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(subjects):
        dose, end, age, state = rng.integers(2), rng.uniform(4, 8), 0.0, 0
        while state != 2 and age < end:
            own = rates(dose)[state]
            stop, entered = age + rng.exponential(1 / own.sum()), rng.choice(3, p=own / own.sum())
            cause = STATES[entered] if stop < end else None
            rows.append((subject, age, min(stop, end), STATES[state], cause, dose))
            age, state = stop, entered
    return pd.DataFrame(rows, columns=["id", "start", "stop", "state", "entered", "dose"])


def months(subjects, seed=0, periods=12):
    """A panel in which each illness makes the next more likely, and a long one ends in death more often."""
    rng, rows = np.random.default_rng(seed), []
    dose, (state, episodes, lasted) = rng.integers(2, size=subjects), np.zeros((3, subjects), int)
    for age in range(periods):
        alive, drawn = state != 2, rng.random(subjects)
        other = np.where(state == 0, 0.08 * (1 + dose) + 0.2 * np.minimum(episodes, 2), 0.4)
        dies = np.where(state == 0, 0.01, 0.05 + 0.1 * np.minimum(lasted, 3))
        new = np.where(alive & (drawn < other), 1 - state, np.where(drawn > 1 - dies, 2, state))
        entered = np.where(new != state, np.take(STATES, new), None)
        columns = {"start": age, "stop": age + 1, "state": np.take(STATES, state), "entered": entered}
        rows.append(pd.DataFrame({"id": np.arange(subjects), **columns, "dose": dose})[alive])
        episodes, lasted = episodes + ((new == 1) & (state == 0)), np.where(new == state, lasted + 1, 0)
        state = new
    return pd.concat(rows).sort_values(["id", "start"], ignore_index=True)


def outcome_of(table):
    return sf.outcome(table.stop, cause=table.entered, entry=table.start, subject=table.id, state=table.state)
