"""Fits that hold only a pilot of their table, here one of a few hundred rows."""

import json
import os
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.flow.training import _checkpoint, _pilot, _stream
from survflow.flow.training._pilot import PilotSample
from survflow.runtime._messages import pack, unpack
from survflow.runtime._processes import Process


@pytest.fixture
def small_pilots(monkeypatch):
    monkeypatch.setattr(_pilot, "PILOT_ROWS", 200)
    monkeypatch.setattr(_checkpoint, "MOST_WHOLE_ROWS", 400)
    monkeypatch.setattr(_stream, "_RUN_ROWS", 8)
    monkeypatch.setattr(_stream, "_WINDOW_ROWS", 100)


def in_threads(monkeypatch, work, shares):
    """`work(share)` as the processes of a job would do it."""
    local, posted, barrier = (
        threading.local(),
        [None] * len(shares),
        threading.Barrier(len(shares), timeout=60),
    )

    def exchange(value):
        posted[local.number] = pack(value)
        barrier.wait()
        values = [unpack(message) for message in posted]
        barrier.wait()
        return values

    def run(number):
        local.number = number
        return work(shares[number])

    monkeypatch.setattr(_pilot, "exchange", exchange)
    monkeypatch.setattr(_pilot, "this_process", lambda: Process(local.number, len(shares)))
    with ThreadPoolExecutor(len(shares)) as pool:
        return list(pool.map(run, range(len(shares))))


def test_the_pilot_misses_nothing_and_is_the_same_however_the_table_is_shared(small_pilots, monkeypatch):
    row = np.arange(5000)
    X = pd.DataFrame({"x": np.sin(row), "text": np.where(row == 4321, "rare", "usual"), "grade": row // 2000})
    X.loc[[77, 4001], "x"] = [np.nan, 50]
    cause = np.select([row == 3333, row % 3 == 0], ["fraud", "default"], "")
    y = sf.outcome(1 + row % 97 + (row == 2500) * 900, cause=cause, entry=(row == 11) * 0.5)

    def draw(rows, together=True):
        own = X[rows].astype({"grade": "category"})  # so each share has other categories
        pilot = PilotSample.draw(own, y[rows], None, is_share=together, together=together)
        return pilot, pilot.digest()

    whole, digest = draw(slice(None), together=False)
    sample = whole.sample
    assert 150 < len(sample) < 270 and whole.scale == 5000 / len(sample)
    assert (sample.X["x"].max(), sample.X["x"].isna().sum(), set(sample.X["text"])) == (
        50,
        1,
        {"rare", "usual"},
    )
    assert (sample.y["time"].max(), sample.y["entry"].max()) == (y["time"].max(), 0.5)
    assert set(sample.y["cause"]) == {"", "default", "fraud"}
    for pilot, found in in_threads(monkeypatch, draw, [slice(0, 900), slice(900, 4100), slice(4100, None)]):
        pd.testing.assert_frame_equal(pilot.sample.X, sample.X)
        assert np.array_equal(pilot.sample.y, sample.y) and found == digest
    X.loc[1234, "x"] += 1e-9
    assert draw(slice(None), together=False)[1] != digest


def test_a_member_trains_on_every_row_but_those_of_its_held_out_subjects(
    small_pilots, monkeypatch, loans, small
):
    row, seen, training = np.arange(len(loans)), {}, _stream.StreamedBatches.training

    def spy(self, first):
        batch = training(self, first)
        times = np.asarray(batch.observed.lower) * self._time_scale.unit
        for member in range(2):
            seen.setdefault(member, set()).update(times[:, member].round().astype(int).ravel())
            held = self._stream.pilot.sample.y["subject"][self._batches.folds == member]
            seen["held", member] = set(row[np.isin(row // 3, held)] + 1)
        return batch

    monkeypatch.setattr(_stream.StreamedBatches, "training", spy)
    y = sf.outcome(row + 1, loans["default"], subject=row // 3, entry=row)  # a row is known by its time
    sf.FlowSurvival(**small).fit(loans[["score", "grade"]], y)
    for member in range(2):
        assert seen["held", member] and seen[member] == set(row + 1) - seen["held", member]


def test_a_fit_from_a_pilot_learns_from_the_rest_and_resumes(small_pilots, data, small, unbroken, tmp_path):
    order = np.argsort(data[1]["time"])
    X, y = data[0].iloc[order], data[1][order]
    model = sf.FlowSurvival(**small).fit(X, y, checkpoint=tmp_path / "c")
    found, expected = (each.predict_distribution(X).survival([10, 25]) for each in (model, unbroken))
    assert np.abs(found - expected).mean() < 0.03
    assert sf.load(tmp_path / "c").from_pilot
    again = sf.FlowSurvival(**small).fit(X, y, checkpoint=tmp_path / "c", resume=True)
    np.testing.assert_array_equal(again.ensemble_.parameters, model.ensemble_.parameters)


WITH_SMALL_PILOTS = """
import sys
from survflow.cli import main
from survflow.flow.training import _pilot, _stream
from survflow.io import Dataset

_pilot.PILOT_ROWS, _stream._RUN_ROWS, read = 200, 8, Dataset.read
Dataset.read = lambda self, rows, *names: print("read", rows, file=sys.stderr) or read(self, rows, *names)
sys.exit(main(sys.argv[1:]))
"""


def test_two_processes_with_unlike_halves_fit_the_model_of_one(fit_words, loans, data, unbroken, tmp_path):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("CPU processes talk at the address of the host's name, which is not loopback here")
    # The first half has the low scores, and the second spells the grades its own way.
    table = loans.sort_values("score").assign(half=np.arange(len(loans)) // 450)
    table["grade"] = table["grade"].where(table["half"] == 0, table["grade"].str.lower())
    table.to_parquet(tmp_path / "loans", partition_cols=["half"])
    with socket.create_server(("127.0.0.1", 0)) as free:
        job = f"--coordinator 127.0.0.1:{free.getsockname()[1]} --processes 2 --wait-seconds 200".split()
    words = [
        "fit",
        "loans",
        *fit_words[2:],
        "--drop",
        "half",
        "--out",
        "m.sf",
        "--json",
        *job,
        "--process-id",
    ]
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    how = {"cwd": tmp_path, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": direct}
    processes = [subprocess.Popen([sys.executable, "-c", WITH_SMALL_PILOTS, *words, n], **how) for n in "01"]
    try:
        (out, first), (_, second) = (process.communicate(timeout=600) for process in processes)
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], first + second
    assert "read slice(0, 450, None)" in first and "read slice(450, 900, None)" in second
    summary = json.loads(out)
    assert (summary["rows"], summary["events"]) == (900, loans["default"].sum())
    assert summary["categorical"] == {"grade": 3}
    found, expected = (
        model.predict_distribution(data[0]).survival([10, 25])
        for model in (sf.load(tmp_path / "m.sf"), unbroken)
    )
    assert np.abs(found - expected).mean() < 0.03
