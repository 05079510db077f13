"""Real workers, one of which is killed: local processes, and a Dask cluster on loopback."""

import json
import os
import signal
import socket

import dask
import distributed
import joblib
import numpy as np
import pandas as pd
import pytest
from joblib.parallel import ThreadingBackend

import survflow as sf
from survflow.cli import main
from survflow.sweep import search

rng = np.random.default_rng(0)
BOOK = pd.DataFrame({"x": rng.normal(size=60), "t": rng.exponential(size=60), "e": True})


def search_with_a_kill(folder, kills=1, **settings):
    """The first workers to score alpha=3 die. Returns the card that each surviving process had."""

    def nearest_to_three(model, X, y):
        if model.alpha == 3 and len(list(folder.glob("*.killed"))) < kills:
            (folder / f"{os.getpid()}.killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        (folder / f"{os.getpid()}.card").write_text(os.environ.get("CUDA_VISIBLE_DEVICES", ""))
        return -abs(model.alpha - 3)

    model, y, space = sf.hazards.Cox(), sf.outcome(BOOK["t"], BOOK["e"]), {"alpha": (0, 1, 3, 9)}
    found = search(
        model, BOOK[["x"]], y, space, folds=1, metric=nearest_to_three, wait_seconds=300, **settings
    )
    assert found.leaderboard["score"].tolist() == [0, -2, -3, -6] and found.model.alpha == 3
    assert len(list(folder.glob("*.killed"))) == kills
    return {int(path.stem): path.read_text() for path in folder.glob("*.card")}


def test_local_workers_each_take_a_card_and_outlive_a_kill(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,7")
    cards = search_with_a_kill(tmp_path, workers=2)
    assert set(cards.values()) <= {"4", "7"}
    for pid in cards:  # none lingers, with its card's memory
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


def test_a_dask_cluster_outlives_a_kill_and_serves_the_command(tmp_path, monkeypatch, capsys):
    """Dask itself makes up for the first death, and gives the task up at the second."""
    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_kwargs={"allowed_failures": 1},
        **loopback,
    ) as cluster:
        with distributed.Client(cluster) as client, joblib.parallel_config("dask"):
            assert os.getpid() not in search_with_a_kill(tmp_path, kills=2)
            cluster.wait_for_workers(2)
            client.retire_workers(list(client.ncores())[:1], close_workers=True)
            (tmp_path / "one").mkdir()
            assert len(client.ncores()) == 1 and os.getpid() not in search_with_a_kill(tmp_path / "one", 0)
        monkeypatch.chdir(tmp_path)
        BOOK.to_csv("book.csv", index=False)
        words = "sweep book.csv --time t --event e --model cox --folds 1 --space alpha=[1,9] --json --out"
        boards = []
        for more in (["alone"], ["shared", "--dask", cluster.scheduler_address]):
            assert main([*words.split(), *more]) == 0
            boards.append([trial["score"] for trial in json.loads(capsys.readouterr().out)["leaderboard"]])
    assert boards[0] == pytest.approx(boards[1])


def test_an_absent_scheduler_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    BOOK.to_csv("book.csv", index=False)
    words = "sweep book.csv --time t --event e --model cox --space alpha=[1] --out run --dask"
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "100ms"}):
        deaf.bind(("127.0.0.1", 0))
        assert main([*words.split(), f"127.0.0.1:{deaf.getsockname()[1]}"]) == 2
    assert "No Dask scheduler answers at 127.0.0.1" in capsys.readouterr().err


def test_a_backend_that_returns_only_lists_runs_in_waves(tmp_path):
    class LikeRay(ThreadingBackend):
        supports_return_generator = False

    with joblib.parallel_config(LikeRay(nesting_level=0)):
        search_with_a_kill(tmp_path, kills=0, workers=2)
