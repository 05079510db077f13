"""Virtual devices and loopback processes, against one device."""

import os
import pickle
import runpy
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import survflow as sf
from survflow.runtime import _blocks

SCRIPT = Path(__file__).with_name("on_devices.py")


def environment(devices):
    kept = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    return kept | {"JAX_NUM_CPU_DEVICES": str(devices)}


def test_four_devices_give_the_results_of_one(data, small, unbroken, tmp_path):
    (tmp_path / "given").write_bytes(pickle.dumps((unbroken, small, *data)))
    command = [sys.executable, SCRIPT, tmp_path / "given", tmp_path / "found.npz"]
    subprocess.run(command, env=environment(4), check=True, timeout=900)
    found = np.load(tmp_path / "found.npz")
    assert found["devices"].tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 0, 0]
    assert found["turns"].tolist() == [[task, task % 4] for task in range(10)]
    for name, expected in runpy.run_path(str(SCRIPT))["results"](unbroken, *data).items():
        np.testing.assert_array_equal(found[name], expected, err_msg=name)
    for name in ("recursive", "streamed", "resident"):
        np.testing.assert_allclose(found[name], unbroken.ensemble_.parameters, atol=1e-5, err_msg=name)


def test_two_processes_stop_together_and_resume_to_the_model_of_one(fit_words, unbroken, tmp_path):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("CPU processes talk at the address of the host's name, which is not loopback here")
    checkpoint = tmp_path / "checkpoint"

    def run_both(while_running):
        with socket.create_server(("127.0.0.1", 0)) as free:
            group = ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", "2"]
        command = [
            sys.executable,
            "-m",
            "survflow",
            *fit_words,
            *group,
            "--checkpoint",
            checkpoint,
            "--resume",
        ]
        processes = [
            subprocess.Popen([*command, "--process-id", n, "--out", tmp_path / f"{n}.sf"], env=environment(1))
            for n in "01"
        ]
        try:
            while_running(processes)
            return [process.wait(600) for process in processes]
        finally:
            for process in processes:
                process.kill()

    def terminate_the_second(processes):
        """As soon as it handles the signal, which is while it still compiles its first step."""
        status, deadline = Path(f"/proc/{processes[1].pid}/status"), time.monotonic() + 600
        while not int(status.read_text().partition("SigCgt:")[2].split()[0], 16) >> 14 & 1:
            assert processes[1].poll() is None and time.monotonic() < deadline
            time.sleep(0.01)
        processes[1].terminate()

    if sys.platform == "linux":
        assert run_both(terminate_the_second) == [143, 143]
        assert sf.load(checkpoint).run["step"] < 150
    assert run_both(lambda _: None) == [0, 0]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0.sf", "checkpoint"]
    parameters = sf.load(tmp_path / "0.sf").ensemble_.parameters
    np.testing.assert_allclose(parameters, unbroken.ensemble_.parameters, atol=1e-5)


def test_a_fit_makes_no_hidden_transfer(data, small, unbroken):
    with jax.transfer_guard("disallow"):
        model = sf.FlowSurvival(**small).fit(*data)
    np.testing.assert_array_equal(model.ensemble_.parameters, unbroken.ensemble_.parameters)


def test_a_card_gets_larger_blocks(monkeypatch):
    def block_size(rows):
        return _blocks.map_blocks(lambda x: np.full(len(x), len(x)), np.zeros(rows), size=8, card_size=128)[0]

    assert block_size(1000) == 8
    monkeypatch.setattr(_blocks, "on_accelerator", lambda: True)
    assert [block_size(rows) for rows in (5, 20, 1000)] == [8, 32, 128]
    monkeypatch.setattr(_blocks, "local_devices", lambda: jax.devices() * 8)
    assert [block_size(rows) for rows in (128, 256, 1000)] == [8, 32, 128]  # each of eight cards gets a block
