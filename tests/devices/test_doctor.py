import json
import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import survflow as sf
from survflow.cli import main
from survflow.doctor import KERNELS, _benchmark
from survflow.runtime import Kernel, on_device


def test_float32_is_held_against_float64(capsys):
    assert main(["doctor", "--kernels", "flow_sampling,kaplan_meier", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert [device["platform"] for device in report["devices"]] == ["cpu"]
    assert [0 < check["error"] < 1e-4 and check["speed_ratio"] > 0 for check in report["kernels"]] == [
        True
    ] * 2


def test_a_kernel_that_errs_or_cannot_run_fails_the_check(monkeypatch, capsys):
    def out_of_memory(x):
        raise RuntimeError("RESOURCE_EXHAUSTED")

    faults = {
        "cancels": lambda x: (x + 1e-9) - jax.lax.optimization_barrier(x),
        "overflows": lambda x: jnp.exp(100 * x) / jax.lax.optimization_barrier(jnp.exp(100 * x)),
        "stops": out_of_memory,
    }
    for name, function in faults.items():
        monkeypatch.setitem(KERNELS, name, Kernel(lambda *_, function=function: (function, (np.ones(3),))))
    assert main(["doctor", "--kernels", "cancels,overflows,stops,brier"]) == 1
    printed = capsys.readouterr().out
    assert "'cancels', 'overflows', 'stops' failed" in printed and "RESOURCE_EXHAUSTED" in printed
    assert main(["doctor", "--kernels", "berran"]) == 2
    assert "Did you mean 'beran'" in capsys.readouterr().err


def test_the_benchmark_writes_one_file_and_survives_a_task_that_fails(monkeypatch, tmp_path):
    class Quick(sf.hazards.Weibull):
        def fit(self, X, y, sample_weight=None):
            self.history_ = [{"step": 1, "held_out_loss": 2.0}]
            return super().fit(X, y, sample_weight)

    def out_of_memory(self):
        raise RuntimeError("RESOURCE_EXHAUSTED")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_benchmark, "FlowSurvival", lambda **settings: Quick())
    monkeypatch.setattr(_benchmark, "fit_together", lambda jobs: [(0, Quick().fit(*next(jobs)[1][:2]))])
    monkeypatch.setattr(_benchmark, "places", lambda: {"cpu": jax.devices()[0], "all": None})
    monkeypatch.setattr(_benchmark._Work, "_sample", out_of_memory)
    assert main(["doctor", "--rows", "600"]) == 2
    assert main(["doctor", "--benchmark", "--rows", "600"]) == 1
    timings = json.loads((tmp_path / "survflow-benchmark.json").read_text())["timings"]
    on_cpu, on_all = ({t["task"].split()[0]: t for t in timings[k::2]} for k in (0, 1))
    assert on_all.pop("sample")["problem"] == "RESOURCE_EXHAUSTED"
    assert list(on_all) == ["fit", "population", "predict", "weigh", "stress"]
    for task, timing in on_all.items():
        assert timing["value"] == on_cpu[task]["value"] > 0
        assert timing["speed_ratio"] == on_cpu[task]["seconds"] / timing["seconds"]


def test_the_script_refuses_a_cpu_unless_it_is_asked_to_use_one():
    script = Path(__file__).parents[2] / "scripts" / "check-gpu"
    environment = os.environ | {"PYTHON": sys.executable, "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([script], env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 2 and "JAX runs on the CPU" in done.stderr and "timing" not in done.stdout


BAD_LINK = """
import sys
import jax
from survflow.cli import main
from survflow.doctor import KERNELS
from survflow.doctor import KernelCheck

assert 0 < KernelCheck(KERNELS["flow_training"], jax.devices()).together().error < 1e-4
psum = jax.lax.psum
jax.lax.psum = lambda values, axis: psum(values, axis) * (1 + 0.01 * (jax.lax.axis_index(axis) == 2))
sys.exit(main(["doctor", "--kernels", "flow_held_out", "--json"]))
"""


def test_three_devices_train_together_and_a_sum_that_reaches_one_wrongly_fails():
    """Three do not divide the batch, so it is padded."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    done = subprocess.run(
        [sys.executable, "-c", BAD_LINK], env=environment, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 1 and done.stdout, done.stderr
    alone, together = json.loads(done.stdout)["kernels"]
    assert (alone["verdict"], together["verdict"]) == ("ok", "FAILED")
    assert together["kernel"] == "flow_held_out across 3 devices"
    assert together["error"] == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_exports_for_cuda_unless_it_is_known_to_call_the_host(name):
    function, arguments = KERNELS[name].build(np.random.default_rng(0), False)
    with jax.enable_x64(KERNELS[name].wide):
        arrays, rest = eqx.partition(on_device(arguments), eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        flat = jax.jit(
            lambda *leaves: jax.tree.leaves(function(*eqx.combine(structure.unflatten(leaves), rest)))
        )
        if KERNELS[name].calls_host:
            assert "pure_callback" in str(flat.trace(*leaves).jaxpr)
        else:
            assert "callback" not in jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
