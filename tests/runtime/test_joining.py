"""Finding a job's group, and its processes' meeting, here as threads on loopback."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import survflow as sf
from survflow.runtime import _links, _waiting, join_job
from survflow.runtime._group import Group, find_group

ALONE = (None, None, None)


def srun(tasks, nodes, task=1, **others):
    counts = {"STEP_NUM_TASKS": tasks, "STEP_NUM_NODES": nodes, "PROCID": task, "LOCALID": 1, "JOB_ID": 4099}
    given = counts | {"STEP_NODELIST": "gpu[07-09,12],big3"}
    return {f"SLURM_{name}": str(value) for name, value in given.items()} | others


def test_the_group_comes_from_flags_or_from_srun():
    assert find_group(*ALONE, {"SLURM_NTASKS": "4"}) is None  # a batch script, not a task of srun
    assert find_group(None, 1, None, srun(4, 1)) is None
    assert find_group(*ALONE, srun(2, 2)) == Group("gpu07:61443", 2, 1, [], None, from_srun=True)
    assert find_group(*ALONE, srun(2, 2, SLURM_STEP_NODELIST="a,b[1-2]")).coordinator == "a:61443"
    assert find_group(*ALONE, srun(8, 2, CUDA_VISIBLE_DEVICES="0,1,2,3")).cards == [1]
    assert find_group(*ALONE, srun(8, 2, CUDA_VISIBLE_DEVICES="2")).cards == []
    assert find_group(*ALONE, srun(2, 1)).listens_on == "127.0.0.1:61443"
    assert find_group("localhost:7", 2, 0, {}) == Group("localhost:7", 2, 0, [], "localhost:7")
    for flags, message in [(("localhost", 2, 0), "HOST:PORT"), (("localhost:7", 2, 2), "below --processes")]:
        with pytest.raises(sf.InputError, match=message):
            find_group(*flags, {})


def test_a_command_typed_into_the_shell_of_srun_works_alone(monkeypatch):
    monkeypatch.setattr(os, "isatty", lambda _: True)
    shell = srun(2, 1, task=0, SLURM_PTY_PORT="4711", SLURM_TASK_PID="1")
    with pytest.warns(sf.SurvflowWarning, match="srun --pty.*works alone"):
        assert find_group(*ALONE, shell) is None
    assert find_group(None, 2, None, shell).processes == 2
    assert find_group(*ALONE, shell | {"SLURM_TASK_PID": str(os.getpid())}).processes == 2


def test_a_script_outside_a_job_is_alone():
    assert join_job() == (0, 1)
    with pytest.raises(sf.InputError, match="whole number"):
        join_job("127.0.0.1:7", "2", 0)


@pytest.fixture
def meet(monkeypatch):
    monkeypatch.setattr(_links, "_POLL_SECONDS", 0.02)
    monkeypatch.setattr(_waiting, "_FIRST_NOTICE", 0.0)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def meet(total, tasks, seconds=60):
        """The future of each process that comes, from its number to its task."""
        with ThreadPoolExecutor() as pool:
            groups = {number: find_group(address, total, number, {}) for number in tasks}
            return [pool.submit(_links.meet, groups[k], task, 0.1, seconds) for k, task in tasks.items()]

    return meet


def test_a_missing_process_is_named_while_it_is_awaited_and_after(meet, capsys):
    (first,) = meet(3, {0: "a"}, seconds=0.1)
    with pytest.raises(sf.InputError, match=r"Gave up waiting for process 1, 2 to join at 127\.0\.0\.1"):
        first.result()
    assert "Waiting for process 1, 2 to join" in capsys.readouterr().err
    with pytest.raises(sf.InputError, match="Gave up waiting for process 0"):
        meet(2, {1: "a"}, seconds=0.1)[0].result()


def test_processes_with_different_tasks_all_learn_of_it(meet):
    assert [each.result() for each in meet(3, {0: "a", 1: "a", 2: "b"})] == [None] * 3


def test_a_link_carries_arrays_and_tells_of_a_silent_or_ended_peer(meet):
    (first,), (second,) = (each.result() for each in meet(2, {0: "a", 1: "a"}))
    first.send(_links.pack({"rows": (np.arange(3.0), None), "level": np.inf}))
    found = _links.unpack(second.receive())
    assert found["rows"][0].tolist() == [0, 1, 2] and found["level"] == np.inf
    with pytest.raises(sf.InputError, match="Gave up waiting for process 1"):
        first.receive()
    _links.close([second])
    with pytest.raises(sf.InputError, match="Process 1 of the job has ended early"):
        first.receive()
    _links.close([first])
