"""Files written by earlier releases still open, and give the answers that they gave then."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from catalogue import answer, public_classes
from save_missing import FOLDER, KINDS, own_network

import survflow as sf
from survflow.runtime import _codec

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")

FILES, CHECKPOINTS = (sorted(FOLDER.glob(pattern)) for pattern in ("*.sf", "*.checkpoint"))


def test_every_kind_of_model_has_a_file():
    assert set(KINDS) <= {path.stem for path in FILES}, "Run tests/contract/save_missing.py"


def test_every_class_of_the_format_is_in_a_file():
    public_classes()  # imports every package
    held = "".join(zipfile.ZipFile(path).read("survflow.json").decode() for path in [*FILES, *CHECKPOINTS])
    assert [name for name in _codec._CLASSES if f'"class": "{name}"' not in held] == []


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_saved_model_gives_its_recorded_answer(path):
    model = sf.load(path, network=own_network() if path.stem.endswith("-network") else None)
    record = json.loads(path.with_suffix(".json").read_text())
    assert type(model).__name__ == path.stem.partition("-")[0]
    # Kernels run in float32, whose rounding differs between processors. A misread field is far larger.
    np.testing.assert_allclose(
        answer(model, pd.DataFrame(record["X"])), record["answer"], rtol=1e-3, atol=1e-4
    )
