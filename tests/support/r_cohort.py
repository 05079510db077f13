"""The table behind the values frozen from R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd


def tied_cohort():
    """Whole-number times with entries, weights and causes: `d` in the R recipes."""
    rng, n = np.random.RandomState(0), 120  # the legacy stream never changes
    frame = pd.DataFrame({"age": rng.normal(50, 10, n).round(), "treated": rng.randint(2, size=n)})
    latent = 12 * rng.weibull(1.4, n) * np.exp(0.5 * frame.treated - 0.03 * (frame.age - 50))
    censor = rng.uniform(0, 40, n)
    frame["time"], frame["event"] = np.ceil(np.minimum(latent, censor)), (latent <= censor).astype(int)
    frame["entry"] = np.floor(frame.time * rng.uniform(size=n) * rng.randint(2, size=n))
    frame["weight"] = rng.uniform(0.5, 2, n).round(2)
    frame["cause"] = frame.event * rng.randint(1, 3, n)
    frame["grade"], frame["site"] = rng.choice(list("abc"), n), rng.choice(["north", "south"], n)
    frame["family"], frame["count"] = rng.randint(50, size=n), rng.randint(1, 4, n)
    return frame


def r_values(name="inference"):
    """What the R script of that name prints for that table."""
    return json.loads(Path(__file__).with_name(f"{name}.json").read_text())


if __name__ == "__main__":
    print(tied_cohort().to_csv(index=False))
