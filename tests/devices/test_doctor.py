import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from survflow.cli import main
from survflow.doctor._catalogue import KERNELS, Kernel
from survflow.runtime._compiling import on_device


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


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_exports_for_cuda(name):
    function, arguments = KERNELS[name].build(np.random.default_rng(0), False)
    with jax.enable_x64(KERNELS[name].wide):
        arrays, rest = eqx.partition(on_device(arguments), eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        flat = jax.jit(
            lambda *leaves: jax.tree.leaves(function(*eqx.combine(structure.unflatten(leaves), rest)))
        )
        assert "callback" not in jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
