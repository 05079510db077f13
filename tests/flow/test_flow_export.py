"""The default training step and the sampler lower for CUDA, with the very arguments that a fit passes."""

import equinox as eqx
import jax
import numpy as np

import survflow as sf
from survflow.flow.training import _population as _training
from survflow.flow.training._step import train_steps
from survflow.nn import _sampling


def lowered_for_cuda(kernel, arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    flat = jax.jit(
        lambda *leaves: jax.tree.leaves(kernel(*eqx.combine(jax.tree.unflatten(structure, leaves), rest)))
    )
    return jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()


def test_training_exports_for_cuda(weibull, monkeypatch):
    bind, calls = _training.bind, {}

    def recording(kernel, *fixed, **options):
        bound = bind(kernel, *fixed, **options)
        return lambda *arrays: calls.update({kernel: (*fixed, *arrays)}) or bound(*arrays)

    monkeypatch.setattr(_training, "bind", recording)
    sf.FlowSurvival(random_state=0, max_steps=25).fit(weibull.X, weibull.y)
    assert "callback" not in lowered_for_cuda(train_steps, calls[train_steps])


def test_sampling_exports_for_cuda(weibull, monkeypatch):
    look_up, calls = _sampling.look_up, []
    monkeypatch.setattr(_sampling, "look_up", lambda *arrays: calls.append(arrays) or look_up(*arrays))
    model = sf.FlowSurvival(random_state=0, max_steps=25).fit(weibull.X, weibull.y)
    model.predict_distribution(np.zeros((1, 3))).sample(1000)
    assert "callback" not in lowered_for_cuda(look_up, calls[0])
