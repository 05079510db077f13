import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import TrialState

import survflow as sf
from survflow.data._outcome import Outcome
from survflow.sweep import _lock, _workers
from survflow.sweep._search import Search, records
from survflow.sweep._space import Space
from survflow.sweep._storage import open_storage
from survflow.sweep._study import MOST_LOSSES, Study
from survflow.sweep._validation import assign_folds
from survflow.sweep._workers import worker_environments

SPACE = Space.of({"rate": {"low": 0, "high": 1, "log": False}}, {"rate": 0.1})


@pytest.fixture
def join(tmp_path):
    """Opens the study as another worker would."""

    def join(name="study.journal", heartbeat=0.02, design=(("data", "a"),)):
        with open_storage(str(tmp_path / name)) as storage:
            return Study(storage, "sweep", dict(design), True, heartbeat)

    return join


def bowl(settings):
    yield from [(settings["rate"] - 0.3) ** 2] * 3


def search(study, trials, scores=bowl, space=SPACE):
    Search(study, space, scores, trials, folds=3).work()
    return records(study)


def outcomes(trials):
    return [(trial["trial"], trial["state"], trial["settings"]) for trial in trials]


def test_a_continued_study_equals_an_unbroken_one(join):
    search(join(), 7)
    continued = search(join(), 20)
    assert outcomes(continued) == outcomes(search(join("other"), 20))
    assert continued[0]["settings"]["rate"] == pytest.approx(0.3, abs=0.05)
    assert {len(trial["scores"]) for trial in continued if trial["state"] == "pruned"} == {1}


def test_a_small_grid_is_tried_once_and_failures_are_recorded(join):
    def scores(settings):
        yield from [1 / settings["n"] + len(settings["hidden"])] * 3

    trials = search(
        join(), 32, scores, Space.of({"n": [0, 2], "hidden": [[8], [8, 8]]}, {"n": 1, "hidden": ()})
    )
    assert [(trial["state"], trial["score"]) for trial in trials] == [
        ("complete", 1.5),
        ("complete", 2.5),
    ] + [("failed", None)] * 2
    assert trials[-1]["error"] == "division by zero"


def test_a_lost_trial_is_run_again_and_counted_once(join):
    dead = join()
    trial = dead.claim(0, {"rate": 0.123})
    SPACE.suggest(trial)
    assert join().claim(0, {}) is None
    trials = search(join(), 3)
    assert sorted(t["trial"] for t in trials if t["state"] == "complete") == [1, 2, 3]
    assert [t["settings"] for t in trials if t["trial"] == 1] == [{"rate": 0.123}]
    with pytest.raises(UpdateFinishedTrialError):
        dead.finish(trial.number, TrialState.COMPLETE, 0.0)


def test_a_trial_that_keeps_killing_workers_fails(join):
    study = join()
    for _ in range(MOST_LOSSES):
        study.finish(study.claim(0, {}).number, TrialState.FAIL)
    assert [trial["error"] for trial in search(study, 2)] == [None, "Its worker was lost 3 times."]


def test_a_slow_trial_keeps_beating(join):
    worker = join()
    with worker.beating(worker.claim(0, {})):
        beats, deadline = set(), time.monotonic() + 30
        while len(beats) < 3 and time.monotonic() < deadline:
            beats.add(join().attempts()[0].user_attrs.get("beat"))
    assert len(beats) == 3


def test_an_interrupted_trial_is_given_up(join):
    def interrupted(settings):
        raise KeyboardInterrupt
        yield

    with pytest.raises(KeyboardInterrupt):
        search(join(heartbeat=1000), 1, interrupted)
    assert join().trials() == {}


def test_half_a_line_in_the_journal_is_mended(join, tmp_path):
    before = search(join(), 2)
    with open(tmp_path / "study.journal", "ab") as journal:
        journal.write(b'{"op_code":4,"wor')
    search(join(), 3)
    after = records(join())
    assert len(after) == 3
    assert all(trial in after for trial in before)


@pytest.mark.parametrize("kind", ["file", "dangling link"])
def test_the_lock_of_a_dead_worker_is_broken(kind, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_lock, "STALE_SECONDS", 0.05)
    Path("out").mkdir()
    Path("out/study.journal").touch()
    dead = _lock.JournalLock(Path("out/study.journal"))
    dead.acquire() if kind == "file" else Path("out/study.journal.lock").symlink_to("out/study.journal")
    with open_storage("out/study.journal") as storage:
        assert len(search(Study(storage, "sweep", {}, True, 5), 2)) == 2
    assert "Broke the lock" in capsys.readouterr().err
    assert [path.name for path in Path("out").iterdir()] == ["study.journal"]


def test_a_stalled_holder_leaves_the_next_holders_lock_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(_lock, "STALE_SECONDS", 0.01)
    (tmp_path / "journal").touch()
    stalled, next_one = (_lock.JournalLock(tmp_path / "journal") for _ in range(2))
    stalled.acquire()
    next_one.acquire()
    stalled.release()
    assert (tmp_path / "journal.lock").exists()
    next_one.release()
    assert not (tmp_path / "journal.lock").exists()


def test_the_wait_for_a_live_worker_ends(join):
    join(heartbeat=1000).claim(0, {})
    with pytest.raises(sf.InputError, match=r"Gave up waiting for trial 1 \(process \d+ on"):
        Search(join(), SPACE, bowl, 1, folds=3, wait_seconds=0.05).work()


def test_a_stuck_worker_is_killed_once_it_is_not_needed(monkeypatch):
    monkeypatch.setattr(_workers, "_SECONDS_TO_END", 0.05)
    command = [sys.executable, "-c", "import time; time.sleep(600)"]
    assert 0 not in _workers.run_workers(command, 2, print, iter(()))


def test_what_is_not_this_study_is_refused(join, tmp_path):
    study = join()
    with pytest.raises(sf.InputError, match="started with another 'data'"):
        join(design={"data": "b"})
    study.optuna.set_user_attr("survflow", {"format": 99})
    with pytest.raises(sf.InputError, match="newer survflow"):
        join()
    (tmp_path / "book.csv").write_text("a,b")
    with pytest.raises(sf.InputError, match="not the journal"):
        join("book.csv")
    assert (tmp_path / "book.csv").read_text() == "a,b"


def test_a_database_by_url(tmp_path):
    for trials in (2, 3):
        with open_storage(f"sqlite:///{tmp_path}/study.db") as storage:
            assert len(search(Study(storage, "sweep", {}, True, 5), trials)) == trials


def test_folds_keep_subjects_whole_and_share_events():
    subject = np.repeat(np.arange(100), 2)
    event = (np.arange(200) % 2 == 1) & (subject < 20)
    folds = assign_folds(Outcome.parse(sf.outcome(np.ones(200), event, subject=subject)), 4, 0)
    assert np.array_equal(folds[::2], folds[1::2])
    assert list(np.bincount(folds[event])) == [5] * 4


def test_workers_share_out_the_gpus():
    environments = worker_environments(3, ["4", "7"], {"OMP_NUM_THREADS": "9"})
    shares = [(e["CUDA_VISIBLE_DEVICES"], e.get("XLA_PYTHON_CLIENT_MEM_FRACTION")) for e in environments]
    assert shares == [("4", "0.400"), ("7", None), ("4", "0.400")]
    assert environments[0]["OMP_NUM_THREADS"] == "9"


def test_a_study_of_format_1_continues(join, tmp_path):
    shutil.copy(Path(__file__).with_name("format_1.journal"), tmp_path / "study.journal")
    saved = records(join())
    assert [trial["state"] for trial in saved] == ["complete"] * 2
    assert saved[0]["score"] == pytest.approx((saved[0]["settings"]["rate"] - 0.3) ** 2)
    assert all(trial in search(join(), 3) for trial in saved)
