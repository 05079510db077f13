import json
import zipfile

import numpy as np
import pytest

import survflow as sf

X = np.random.default_rng(0).normal(size=(40, 2))
Y = sf.outcome(np.exp(X[:, 0] + np.sin(np.arange(40))), np.arange(40) % 4 > 0)


@pytest.fixture
def path(tmp_path):
    sf.hazards.Cox().fit(X, Y).save(tmp_path / "model.sf")
    return tmp_path / "model.sf"


def edit_manifest(path, change):
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(entries["survflow.json"])
    change(manifest["model"])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (entries | {"survflow.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


def test_a_flipped_bit_is_refused_or_harmless(path):
    whole, expected = path.read_bytes(), sf.load(path).predict(X)
    for place in range(0, len(whole), 7):  # each array repeats the same headers, so every field is hit
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :])
        try:
            model = sf.load(path)
        except sf.InputError as error:
            assert "damaged" in str(error)
        else:
            np.testing.assert_array_equal(model.predict(X), expected)


@pytest.mark.parametrize("name", ["hazards.Future", "future.Model"])
def test_a_class_of_a_later_release_asks_for_an_upgrade(path, name):
    edit_manifest(path, lambda model: model.update({"class": name}))
    with pytest.raises(sf.InputError, match=f"holds a {name}.*Upgrade"):
        sf.load(path)


def test_a_setting_that_the_file_lacks_gets_its_default(path):
    sf.censoring.IPCWRegressor(sf.censoring.LinearRegressor()).fit(X, Y).save(path)
    edit_manifest(path, lambda model: model["state"].pop("censoring"))
    assert sf.load(path).get_params()["censoring"] is None


def test_a_network_that_is_not_needed_is_refused(path):
    with pytest.raises(sf.InputError, match="Leave network out"):
        sf.load(path, network=np.tanh)


def test_a_model_seeded_by_a_generator_saves(path):
    model = sf.trees.SurvivalForest(2, random_state=np.random.RandomState(0)).fit(X, Y)
    model.save(path)
    np.testing.assert_array_equal(sf.load(path).predict(X), model.predict(X))


def test_a_refit_forgets_the_record_of_the_earlier_run(path):
    edit_manifest(path, lambda model: model["state"].update(run_="of other data"))
    assert not hasattr(sf.load(path).fit(X, Y), "run_")
