import contextlib
import json
import resource
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import survflow as sf
from survflow.cli import main
from survflow.flow.training._run import Run
from survflow.storage import save_model

SAVED = Path(__file__).parents[1] / "saved"


class Crash(Exception):
    pass


def crash():
    raise Crash


def terminate():
    signal.raise_signal(signal.SIGTERM)


@contextlib.contextmanager
def at_step(step, action):
    record = Run.record

    def spy(run, *rest):
        if run.step == step:
            action()
        return record(run, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Run, "record", spy)
        yield


def assert_same(model, other):
    np.testing.assert_array_equal(model.ensemble_.parameters, other.ensemble_.parameters)
    np.testing.assert_array_equal(model.ensemble_.knots, other.ensemble_.knots)
    assert model.history_ == other.history_


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit[1].checkpoint"


@pytest.fixture
def crashed(data, small, path):
    with at_step(75, crash), pytest.raises(Crash):
        sf.FlowSurvival(**small).fit(*data, checkpoint=path, checkpoint_seconds=0)
    return path


def test_a_resumed_fit_is_the_unbroken_one(data, small, crashed, unbroken):
    assert sf.load(crashed).run["step"] == 50
    drafts = [crashed.with_name(f".0123abcd.{name}") for name in (crashed.name, "other.sf")]
    for draft in drafts:
        draft.write_bytes(b"half")
    with at_step(50, crash):  # it does not start again
        assert_same(sf.FlowSurvival(**small).fit(*data, checkpoint=crashed, resume=True), unbroken)
    assert [draft.exists() for draft in drafts] == [False, True]
    with at_step(150, crash):
        assert_same(sf.FlowSurvival(**small).fit(*data, checkpoint=crashed, resume=True), unbroken)


def test_a_fit_resumes_within_its_cool_down(data, small, path):
    with at_step(150, crash), pytest.raises(Crash):
        sf.FlowSurvival(**small | {"max_steps": 200}).fit(*data, checkpoint=path, checkpoint_seconds=0)
    model = sf.FlowSurvival(**small | {"max_steps": 200})
    with at_step(200, crash), pytest.raises(Crash):
        model.fit(*data, checkpoint=path, resume=True, checkpoint_seconds=0)
    assert (sf.load(path).run["step"], sf.load(path).run["cooling"]) == (175, (150, 200))
    assert_same(model.fit(*data, checkpoint=path, resume=True), clone(model).fit(*data))


def test_sigterm_saves_and_exits_and_a_drawn_seed_is_kept(data, small, path):
    model, handler = sf.FlowSurvival(**small | {"random_state": None}), signal.getsignal(signal.SIGTERM)
    with at_step(75, terminate), pytest.raises(SystemExit, match="143"):
        model.fit(*data, checkpoint=path)
    saved = sf.load(path)
    assert (saved.run["step"], signal.getsignal(signal.SIGTERM)) == (75, handler)
    seeded = sf.FlowSurvival(**small | {"random_state": saved.seed}).fit(*data)
    assert_same(model.fit(*data, checkpoint=path, resume=True), seeded)


def test_resuming_refuses_another_fit_and_keeps_the_file(data, small, crashed):
    (X, y), before = data, crashed.read_bytes()
    for changes, arguments, message in [
        ({"learning_rate": 0.5}, data, r"learning_rate was [\d.]+ and is now 0.5"),
        ({"random_state": 1}, data, "random_state was 0 and is now 1"),
        ({}, (X.assign(score=X.score.where(X.index != 7, 0.5)), y), "the data differ"),
        ({}, (X.assign(grade=X.grade.astype("category").cat.reorder_categories([*"CBA"])), y), "data differ"),
        ({}, (X, y[::-1]), "the data differ"),
        ({}, (X, y, np.full(len(y), 2)), "the data differ"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            sf.FlowSurvival(**small | changes).fit(*arguments, checkpoint=crashed, resume=True)
    with pytest.raises(sf.InputError, match="To go on from it, resume"):
        sf.FlowSurvival(**small).fit(*data, checkpoint=crashed)
    assert crashed.read_bytes() == before


def test_a_setting_newer_than_the_checkpoint_must_have_its_default(data, small, crashed):
    older = sf.load(crashed)
    del older.settings["base"]
    save_model(older, crashed)
    with pytest.raises(sf.InputError, match='base was "logistic" and is now "gumbel"'):
        sf.FlowSurvival(**small, base="gumbel").fit(*data, checkpoint=crashed, resume=True)


def test_what_is_no_checkpoint_is_refused(data, small, path, unbroken):
    model = sf.FlowSurvival(**small)
    with pytest.raises(sf.InputError, match="without a checkpoint"):
        model.fit(*data, resume=True)
    unbroken.save(path)
    with pytest.raises(sf.InputError, match="holds a FlowSurvival, not a checkpoint"):
        model.fit(*data, checkpoint=path, resume=True)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(sf.InputError, match="damaged"):
        model.fit(*data, checkpoint=path, resume=True)


def test_a_full_disk_leaves_the_last_checkpoint_and_training_goes_on(
    data, small, crashed, unbroken, monkeypatch
):
    before, save, limits = crashed.read_bytes(), save_model, resource.getrlimit(resource.RLIMIT_FSIZE)

    def save_without_room(*arguments):
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
        try:
            save(*arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    monkeypatch.setattr("survflow.flow.training._checkpoint.save_model", save_without_room)
    with pytest.warns(sf.SurvflowWarning, match="was not written"):
        assert_same(sf.FlowSurvival(**small).fit(*data, checkpoint=crashed, resume=True), unbroken)
    assert crashed.read_bytes() == before
    assert list(crashed.parent.iterdir()) == [crashed]


def test_the_command_stops_and_resumes(fit_words, path, unbroken, capsys):
    out = path.with_name("model.sf")
    words = [*fit_words, "--out", out, "--checkpoint", path, "--resume"]
    with at_step(50, terminate):
        assert main(words) == 143
    said = capsys.readouterr().err
    assert "starts from the beginning" in said and "Stopped at step 50" in said and not out.exists()
    assert main(words) == 0
    assert "Resuming from step 50" in capsys.readouterr().err
    assert_same(sf.load(out), unbroken)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--resume", "--resume needs --checkpoint"),
        ("--checkpoint-seconds 5", "--checkpoint-seconds needs --checkpoint"),
        ("--checkpoint m.sf", "would overwrite"),
        ("--checkpoint c --model cox", "has no checkpoints"),
        ("--processes 2", "together"),
        ("--device gpu", "--device gpu was asked for, but JAX runs on the CPU"),
    ],
)
def test_flags_that_cannot_be_honoured(fit_words, tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    assert main([*fit_words, "--out", "m.sf", *flags.split()]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_checkpoint_of_format_1_resumes(data, path):
    shutil.copy(SAVED / "format_1.checkpoint", path)
    saved = sf.load(path)
    settings = {name: json.loads(text) for name, text in saved.settings.items() if name != "precision"}
    history = sf.FlowSurvival(**settings).fit(*data, checkpoint=path, resume=True).history_
    assert history[:2] == saved.run["history"] and history[-1]["step"] == 150
    assert history[-1]["held_out_loss"] < history[1]["held_out_loss"]


def test_a_checkpoint_of_format_3_resumes(data, small, path):
    shutil.copy(SAVED / "format_3.checkpoint", path)
    saved = sf.load(path).run["history"]
    history = sf.FlowSurvival(**small).fit(*data, checkpoint=path, resume=True).history_
    assert history[:2] == saved and history[-1]["held_out_loss"] < saved[-1]["held_out_loss"]


def resumed_format_2(name, path, **how):
    """The table is made by whole-number arithmetic. The large network has bins, waves and levels."""
    row = np.arange(3000)
    age, region, seen = row * 389 % 1009, row * 7 % 23, 2 + row * 29 % 59
    life = 1 + (row * 53 % 97) * (2 + 24 * (age // 12 % 2) + 4 * (age > 600) + region % 3) / 32
    X = pd.DataFrame({"age": age, "region": [f"r{code}" for code in region], "idle": row * 13 % 7})
    if not path.exists():
        shutil.copy(SAVED / f"format_2-{name}.checkpoint", path)
    settings = {key: json.loads(text) for key, text in sf.load(path).settings.items() if key != "precision"}
    y = sf.outcome(np.minimum(life, seen), life <= seen)
    return sf.FlowSurvival(**settings).fit(X, y, checkpoint=path, resume=True, **how), X


@pytest.mark.parametrize("size", ["small", "large"])
def test_a_finished_checkpoint_of_format_2_gives_its_model(size, path):
    model, X = resumed_format_2(f"{size}-finished", path, callback=lambda check: crash())
    expected = json.loads((SAVED / "format_2-checkpoints.json").read_text())[size]
    np.testing.assert_allclose(model.predict_distribution(X[:4]).survival([10, 25]), expected, atol=1e-4)


def test_a_checkpoint_of_format_2_keeps_its_time_scale_on_whole_periods(path):
    shutil.copy(SAVED / "format_2-periods-finished.checkpoint", path)
    row = np.arange(300)
    X = (row * 7 % 11)[:, None]
    y = sf.outcome(1 + (row * row % 13) * (2 + X[:, 0]) // 30, row % 5 > 0)
    model = sf.FlowSurvival(hidden=(4,), members=1, max_steps=50, random_state=0)
    found = model.fit(X, y, checkpoint=path, resume=True).predict_distribution(X[:2]).survival([1, 4])
    np.testing.assert_allclose(found, [[0.29905, 0.00926], [0.76535, 0.13447]], atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*looks like an identifier")
def test_a_wide_checkpoint_of_format_2_gets_no_padding(path):
    shutil.copy(SAVED / "format_2-wide-finished.checkpoint", path)
    row = np.arange(60)
    X = np.outer(row + 1, np.arange(1, 258)) % 263
    y = sf.outcome(1 + row * 53 % 97 * (1 + X[:, 0] / 40), row % 5 > 0)
    model = sf.FlowSurvival(hidden=(2,), members=1, basis_size=2, max_steps=50, random_state=0)
    found = model.fit(X, y, checkpoint=path, resume=True).predict_distribution(X[::40]).survival([50, 150])
    np.testing.assert_allclose(found, [[0.63974, 0.1317], [0.87306, 0.36867]], atol=1e-4)


def test_an_unfinished_checkpoint_of_format_2_goes_on_and_can_be_resumed_again(path):
    saved = sf.load(SAVED / "format_2-large-unfinished.checkpoint").run
    step, loss = saved["step"], saved["history"][-1]["held_out_loss"]
    with at_step(step + 50, crash), pytest.raises(Crash):
        resumed_format_2("large-unfinished", path, checkpoint_seconds=0)

    def stop(check):
        raise StopIteration

    *earlier, first, second = resumed_format_2("large-unfinished", path, callback=stop)[0].history_
    assert earlier == saved["small"]["history"] + saved["history"]
    assert (first["step"], second["step"]) == (step + 25, step + 50)
    assert second["held_out_loss"] < loss + 0.05
    assert first["penalty"] < 1000  # where a new fit of this table starts; the file has 1890
