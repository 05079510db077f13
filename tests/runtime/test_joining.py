"""Finding a job's group."""

import os
import socket

import jax
import pytest

import survflow as sf
from survflow.runtime import Group, find_group, join_job

ALONE = (None, None, None)


def srun(tasks, nodes, task=1, **others):
    counts = {"STEP_NUM_TASKS": tasks, "STEP_NUM_NODES": nodes, "PROCID": task, "LOCALID": 1, "JOB_ID": 4099}
    given = counts | {"STEP_NODELIST": "gpu[07-09,12],big3"}
    others["SLURMD_NODENAME"] = "gpu07"
    return {f"SLURM_{name}": str(value) for name, value in given.items()} | others


def test_the_group_comes_from_flags_or_from_srun():
    assert find_group(*ALONE, {"SLURM_NTASKS": "4"}) is None  # a batch script, not a task of srun
    assert find_group(None, 1, None, srun(4, 1)) is None
    assert find_group(*ALONE, srun(2, 2)) == Group(None, 2, 1, [], "gpu07:61443", from_srun=True)
    assert find_group("node1:7", 2, 0, {}).listens_on == "node1:7"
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


def test_an_address_that_is_taken_is_refused():
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(sf.InputError, match="cannot listen on"),
    ):
        join_job(f"127.0.0.1:{taken.getsockname()[1]}", 2, 0)


@pytest.mark.skipif("jax_mtls_cert_file" in jax.config.values, reason="This JAX has mutual TLS")
def test_certificates_are_never_ignored(monkeypatch):
    monkeypatch.setenv("JAX_MTLS_CERT_FILE", "node.pem")
    with pytest.raises(sf.InputError, match="no mutual TLS"):
        join_job("127.0.0.1:7", 2, 0)
