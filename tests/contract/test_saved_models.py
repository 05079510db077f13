"""Files written by earlier releases still open, and give the answers that they gave then."""

import json
import pickle
import pickletools
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from catalogue import answer, public_classes
from save_missing import FOLDER, KINDS, own_network
from sklearn.base import clone

import survflow as sf
from survflow.storage import _codec

pytestmark = pytest.mark.filterwarnings("ignore::survflow.SurvflowWarning")

FILES, CHECKPOINTS = (sorted(FOLDER.glob(pattern)) for pattern in ("*.sf", "*.checkpoint"))
PICKLES = sorted(FOLDER.glob("pickles/*.pkl"))  # of format 1, which named each class by its module


def test_every_kind_of_model_has_a_file():
    assert set(KINDS) <= {path.stem for path in FILES}, "Run tests/contract/save_missing.py"


def test_every_class_of_the_format_is_in_a_file():
    public_classes()  # imports every package
    held = "".join(zipfile.ZipFile(path).read("survflow.json").decode() for path in [*FILES, *CHECKPOINTS])
    assert [name for name in _codec._CLASSES if f'"class": "{name}"' not in held] == []


def test_files_open_in_a_process_that_has_imported_nothing():
    files = [FOLDER / f"{name}.sf" for name in ("Weibull-panel", "ScenarioGenerator", "MultiState")]
    script = "import sys, survflow; [survflow.load(path) for path in sys.argv[1:]]"
    subprocess.run([sys.executable, "-c", script, *files], check=True)


def assert_as_recorded(answer_of, path):
    record = json.loads(path.read_text())
    # Kernels run in float32, whose rounding differs between processors. A misread field is far larger.
    np.testing.assert_allclose(answer_of(pd.DataFrame(record["X"])), record["answer"], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_saved_model_gives_its_recorded_answer(path, tmp_path):
    network = own_network() if path.stem.endswith("-network") else None
    model = sf.load(path, network=network)
    assert type(model).__name__ == path.stem.partition("-")[0]
    assert_as_recorded(lambda X: answer(model, X), path.with_suffix(".json"))
    model.save(tmp_path / "again.sf")
    again = sf.load(tmp_path / "again.sf", network=network)
    assert_as_recorded(lambda X: answer(again, X), path.with_suffix(".json"))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", PICKLES, ids=lambda path: path.stem)
def test_an_old_pickle_gives_its_recorded_answer_and_a_new_one_names_no_module(path):
    model = pickle.loads(path.read_bytes())
    again = pickle.dumps(model)
    texts = [text for _, text, _ in pickletools.genops(again) if isinstance(text, str)]
    assert [text for text in texts if text.startswith("survflow.")] == []
    for each in (model, pickle.loads(again)):
        if path.stem == "Pipeline":
            assert_as_recorded(each.predict, path.with_suffix(".json"))
            assert clone(each).get_params().keys() == each.get_params().keys()
        else:
            assert_as_recorded(lambda X, each=each: answer(each, X), FOLDER / f"{path.stem}.json")
