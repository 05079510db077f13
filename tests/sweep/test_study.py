import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from optuna.exceptions import UpdateFinishedTrialError
from optuna.trial import TrialState
from sklearn.base import BaseEstimator

import survflow as sf
from survflow.data import Outcome
from survflow.metrics import Rows
from survflow.sweep import Space, Trials, _lock
from survflow.sweep._folds import Split, assign_folds
from survflow.sweep._search import Search, records
from survflow.sweep._storage import open_storage
from survflow.sweep._study import Study
from survflow.sweep._workers import WorkerLost, Workers, card_shares

SPACE = Space.of({"rate": {"low": 0, "high": 1, "log": False}}, {"rate": 0.1})


@pytest.fixture
def join(tmp_path):
    """Opens the study as another worker would."""

    def join(name="study.journal", heartbeat=0.02, design=(("data", "a"),)):
        with open_storage(str(tmp_path / name)) as storage:
            return Study(storage, "sweep", dict(design), True, heartbeat)

    return join


def bowl(settings):
    return (settings["rate"] - 0.3) ** 2


def worker(score=bowl):
    """Its models learn nothing, and each of three folds scores their settings."""
    validation = SimpleNamespace(
        splits=[Split(np.zeros(1, int), None)] * 3,
        rows=Rows.of(None, sf.outcome([1.0], True)),
        given_weights=None,
        lower_is_better=True,
        score=lambda fitted, fold: score(fitted.settings),
    )
    return Workers(Trials(validation, Idle))


class Idle(BaseEstimator):
    def __init__(self, settings):
        self.settings = settings

    def fit(self, X, y):
        return self


def search(study, trials, score=bowl, space=SPACE):
    Search(study, space, worker(score), trials).work()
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
        return 1 / settings["n"] + len(settings["hidden"])

    trials = search(
        join(), 32, scores, Space.of({"n": [0, 2], "hidden": [[8], [8, 8]]}, {"n": 2.0, "hidden": (8, 8)})
    )
    assert [(trial["state"], trial["score"]) for trial in trials] == [
        ("complete", 1.5),
        ("complete", 2.5),
    ] + [("failed", None)] * 2
    assert trials[-1]["error"] == "division by zero"
    assert trials[1]["trial"] == 1  # the defaults, which are in the grid


@pytest.mark.parametrize("values", [[0.2, 0.4], {"low": 0.5, "high": 1}])
@pytest.mark.parametrize("default", [0.3, "auto", None])
def test_the_defaults_come_first_though_the_space_lacks_them(join, values, default):
    def score(settings):
        return 0.0 if settings["rate"] == default else settings["rate"]

    trials = search(join(), 2, score, Space.of({"rate": values}, {"rate": default}))
    assert outcomes(trials)[0] == (1, "complete", {"rate": default})
    assert len(trials) == (3 if isinstance(values, list) else 2)


def test_only_the_trial_that_kills_its_worker_is_blamed(join):
    class Fragile(Workers):
        room = 3

        def run(self, groups):
            for group in groups:
                if any(task.settings["rate"] == 0.2 for task in group):
                    raise WorkerLost
                yield from super().run([group])

    study, space = join(heartbeat=1000), Space.of({"rate": [0.1, 0.2, 0.3]}, {"rate": 0.1})
    Search(study, space, Fragile(worker()._trials), 3).work()
    assert [(trial["trial"], trial["error"]) for trial in records(study)] == [
        (3, None),
        (1, None),
        (2, "Its worker was lost 3 times."),
    ]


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


def test_a_slow_trial_keeps_beating(join):
    study = join()
    with study.beating([study.claim(0, {}).number]):
        beats, deadline = set(), time.monotonic() + 30
        while len(beats) < 3 and time.monotonic() < deadline:
            beats.add(join().attempts()[0].user_attrs.get("beat"))
    assert len(beats) == 3


def test_an_interrupted_trial_is_given_up(join):
    def interrupted(settings):
        raise KeyboardInterrupt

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
        Search(join(), SPACE, worker(), 1, wait_seconds=0.05).work()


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
    assert [list(share.values()) for share in card_shares(3, ["4", "7"], {})] == [
        ["4", "0.400"],
        ["7"],
        ["4", "0.400"],
    ]
    assert card_shares(2, ["4"], {"XLA_CLIENT_MEM_FRACTION": ".2"}) == [{"CUDA_VISIBLE_DEVICES": "4"}] * 2


def test_a_study_of_format_1_continues(join, tmp_path):
    shutil.copy(Path(__file__).with_name("format_1.journal"), tmp_path / "study.journal")
    saved = records(join())
    assert [trial["state"] for trial in saved] == ["complete"] * 2
    assert saved[0]["score"] == pytest.approx((saved[0]["settings"]["rate"] - 0.3) ** 2)
    assert all(trial in search(join(), 3) for trial in saved)


def test_a_grid_of_format_1_goes_on_in_its_own_order(join):
    study, space = join(), Space.of({"rate": [0.3, 0.4]}, {"rate": 0.1})
    study.optuna.set_user_attr("survflow", study.optuna.user_attrs["survflow"] | {"format": 1})
    assert outcomes(search(join(), 5, space=space)) == [
        (1, "complete", {"rate": 0.3}),
        (2, "complete", {"rate": 0.4}),
    ]
