import itertools
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from survflow import InputError
from survflow.cli._output import Result, deliver
from survflow.io._delimited import arrow_reader
from survflow.storage import atomic_write

STOPPED_MIDWAY = """
import os, signal, sys
from survflow.storage import atomic_write, temporary_folder

signal.signal(signal.SIGHUP, signal.SIG_DFL)  # under nohup it would be ignored
with temporary_folder(), atomic_write("out.csv") as draft:
    draft.write_text("half")
    os.kill(os.getpid(), int(sys.argv[1]))
    sys.exit("The signal was swallowed.")
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_draft(tmp_path, number):
    (tmp_path / "out.csv").write_text("old")
    done = subprocess.run(
        [sys.executable, "-c", STOPPED_MIDWAY, str(int(number))],
        cwd=tmp_path,
        env={**os.environ, "TMPDIR": str(tmp_path)},
    )
    assert done.returncode == -number
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out.csv", "old")]


def test_the_programs_own_handling_of_signals_is_kept(tmp_path):
    for handler in (lambda *_: None, signal.SIG_DFL):
        before = signal.signal(signal.SIGTERM, handler)
        with atomic_write(tmp_path / "out") as draft:
            draft.touch()
            assert handler is signal.SIG_DFL or signal.getsignal(signal.SIGTERM) is handler
        assert signal.signal(signal.SIGTERM, before) is handler


@pytest.mark.parametrize("out", ["t.csv", "t.csv.gz", "t.parquet", "t.xlsx", "stdout", "json"])
def test_a_table_that_cannot_fit_is_refused_at_its_start(tmp_path, capfd, out):
    block = pd.DataFrame({"time": np.random.default_rng(0).random(20_000)})
    blocks = itertools.repeat(block, 5)
    with pytest.raises(InputError, match=r"cannot fit|does not fit"):
        deliver(
            Result({}, table=blocks, rows=10**18), tmp_path / out if "." in out else None, out == "json", []
        )
    assert len(list(blocks)) >= 3
    assert not list(tmp_path.iterdir())


def test_arrows_threads_hold_nothing_of_pythons():
    data = bytes(range(9))
    references = sys.getrefcount(data)
    reader = arrow_reader(data, 4)
    assert sys.getrefcount(data) == references
    assert reader.read() == data[4:]
