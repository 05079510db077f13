import numpy as np
import pandas as pd
import pytest

import survflow as sf


@pytest.fixture(scope="session")
def loans():
    """Made by whole-number arithmetic, so that it hashes alike under any NumPy."""
    row = np.arange(900)
    score, grade = row * 37 % 101, row * 11 % 3
    life, seen = 1 + (row * 53 % 97) * (20 + score + 15 * grade) / 256, 2 + row * 29 % 59
    columns = {"score": score, "grade": np.array(["A", "B", "C"])[grade]}
    return pd.DataFrame({**columns, "months": np.minimum(life, seen), "default": (life <= seen) * 1})


@pytest.fixture(scope="session")
def data(loans):
    return loans[["score", "grade"]], sf.outcome(loans.months, loans.default)


@pytest.fixture(scope="session")
def small():
    """The settings of every fit here, so that they share one program. Four devices must pad a batch of 50."""
    settings = {"members": 2, "hidden": (2,), "basis_size": 2, "batch_size": 50, "resolution": None}
    return settings | {"max_steps": 150, "adjoint": "scan", "random_state": 0}


@pytest.fixture(scope="session")
def unbroken(data, small):
    return sf.FlowSurvival(**small).fit(*data)


@pytest.fixture(scope="session")
def fit_words(loans, small, tmp_path_factory):
    """The command line for the same fit, but for --out."""
    path = tmp_path_factory.mktemp("devices") / "loans.parquet"
    loans.to_parquet(path)
    settings = [f"--set={name}={list(value) if name == 'hidden' else value}" for name, value in small.items()]
    return ["fit", str(path), "--time", "months", "--event", "default", *settings]
