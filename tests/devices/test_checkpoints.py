import contextlib
import json
import resource
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import survflow as sf
from survflow.cli import main
from survflow.flow.training import _loop as _training
from survflow.runtime import save_model


class Crash(Exception):
    pass


def crash():
    raise Crash


def terminate():
    signal.raise_signal(signal.SIGTERM)


@contextlib.contextmanager
def at_step(step, action):
    record = _training._record

    def spy(run, *rest):
        if run.step == step:
            action()
        record(run, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_training, "_record", spy)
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
    shutil.copy(Path(__file__).parents[1] / "saved" / "format_1.checkpoint", path)
    saved = sf.load(path)
    settings = {name: json.loads(text) for name, text in saved.settings.items() if name != "precision"}
    history = sf.FlowSurvival(**settings).fit(*data, checkpoint=path, resume=True).history_
    assert history[:2] == saved.run["history"] and history[-1]["step"] == 150
    assert history[-1]["held_out_loss"] < history[1]["held_out_loss"]
