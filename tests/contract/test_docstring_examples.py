"""The examples in the docstrings run, and print what they say that they print."""

import doctest
import inspect

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.data import loan_book

PACKAGES = [sf, sf.censoring, sf.io, sf.nn, sf.sweep]
NEED_A_FLOW = {"FlowSurvival", "join_job"}  # the manual's pages fit the same models
PUBLIC = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}


def examples_of(thing):
    return [] if inspect.ismodule(thing) else doctest.DocTestParser().get_examples(thing.__doc__)


@pytest.fixture
def names(tmp_path, monkeypatch):
    """What an example may take for granted: a loan book, a model fitted to it, and two files."""
    monkeypatch.chdir(tmp_path)
    book = loan_book(300)
    X, y = book.X, book.y
    X.assign(months=y["time"], default=y["event"]).to_csv("loans.csv", index=False)
    loan, age = np.divmod(np.arange(120), 3)
    months = {"loan": loan, "date": 202401 + age, "age": age + 1, "default": (age == 2) & (loan % 3 == 0)}
    pd.DataFrame({**months, "score": loan % 7}).to_csv("panel.csv", index=False)
    return {"sf": sf, "np": np, "X": X, "y": y, "model": sf.hazards.Cox().fit(X, y)}


@pytest.mark.parametrize(
    "name", [name for name in PUBLIC if name not in NEED_A_FLOW and examples_of(PUBLIC[name])]
)
def test_the_example_is_true(name, names):
    for example in examples_of(PUBLIC[name]):
        if example.want:
            assert repr(eval(example.source, names)) == example.want.strip()
        else:
            exec(example.source, names)
