"""Files written by earlier releases still open, and give the answers that they gave then."""

import json

import numpy as np
import pandas as pd
import pytest
from catalogue import answer
from save_missing import FOLDER, KINDS

import survflow as sf

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")

FILES = sorted(FOLDER.glob("*.sf"))


def test_every_kind_of_model_has_a_file():
    assert set(KINDS) <= {path.stem for path in FILES}, "Run tests/contract/save_missing.py"


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_saved_model_gives_its_recorded_answer(path):
    model, record = sf.load(path), json.loads(path.with_suffix(".json").read_text())
    assert type(model).__name__ == path.stem.partition("-")[0]
    # Kernels run in float32, whose rounding differs between processors. A misread field is far larger.
    np.testing.assert_allclose(
        answer(model, pd.DataFrame(record["X"])), record["answer"], rtol=1e-3, atol=1e-4
    )
