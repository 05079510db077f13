"""scripts/fit.slurm, against stand-ins for SLURM's commands."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "fit.slurm"
OUT_OF_TIME = """
trap 'echo checkpoint >> calls; exit 143' TERM
echo $$ > task
sleep 0.2; kill -USR1 $PPID
for _ in $(seq 600); do sleep 0.05; done
"""


@pytest.mark.skipif(shutil.which("bash") is None, reason="needs bash")
@pytest.mark.parametrize(
    ("srun", "restarts", "status", "calls"),
    [
        (OUT_OF_TIME, 0, 143, ["checkpoint", "requeue 7"]),
        (OUT_OF_TIME, 20, 143, ["checkpoint"]),
        ("exit 2", 0, 2, []),
        ("exit 0", 0, 0, []),
    ],
    ids=["out of time", "too often", "failed", "finished"],
)
def test_only_a_job_that_ran_out_of_time_is_requeued(tmp_path, srun, restarts, status, calls):
    commands = {"srun": srun, "scancel": "kill -TERM $(cat task)", "scontrol": 'echo "$@" >> calls'}
    for name, body in commands.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "calls").touch()
    job = {"SLURM_JOB_ID": "7", "SLURM_CPUS_PER_TASK": "1", "SLURM_RESTART_COUNT": str(restarts)}
    environment = os.environ | job | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    assert subprocess.run(["bash", SCRIPT], cwd=tmp_path, env=environment, timeout=120).returncode == status
    assert (tmp_path / "calls").read_text().splitlines() == calls
