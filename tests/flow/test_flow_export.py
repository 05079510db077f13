"""The default training step and the sampler lower for CUDA, with the very arguments that a fit passes."""

import equinox as eqx
import jax
import numpy as np
import pytest

import survflow as sf
from survflow.flow import _sampling, _training


def lowered_for_cuda(kernel, arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    flat = jax.jit(
        lambda *leaves: jax.tree.leaves(kernel(*eqx.combine(jax.tree.unflatten(structure, leaves), rest)))
    )
    return jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (_training, "train_steps"),
        (_sampling, "look_up"),
    ],
)
def test_kernel_exports_for_cuda(weibull, monkeypatch, module, name):
    kernel, calls = getattr(module, name), []
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(arguments) or kernel(*arguments))
    model = sf.FlowSurvival(random_state=0, max_steps=25).fit(weibull.X, weibull.y)
    model.predict_distribution(np.zeros((1, 3))).sample(1000)
    assert "callback" not in lowered_for_cuda(kernel, calls[0])
