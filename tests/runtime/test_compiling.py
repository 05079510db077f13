import threading

import jax
import numpy as np
import pytest

from survflow.runtime import _compiling, compiling_ahead


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    known = ("xla_cpu_prefer_vector_width", 512)
    monkeypatch.setattr(_compiling, "_SMALL_ARRAYS", dict([("xla_cpu_no_such_option", True), known]))
    assert _compiling._known(tuple(_compiling._SMALL_ARRAYS.items())) == (known,)
    scaled = _compiling.bind(lambda weights, values: weights * values, np.arange(3.0))
    np.testing.assert_array_equal(scaled(np.full(3, 2.0)), [0, 2, 4])


def test_the_pinned_xla_knows_every_option():
    options = tuple((_compiling._SMALL_ARRAYS | _compiling._ONE_THREAD).items())
    assert _compiling._known(options) == options


def test_a_rehearsal_runs_beside_the_block_under_its_settings(monkeypatch):
    monkeypatch.setattr("survflow.runtime._compiling.cores", lambda: 2)
    begun, seen = threading.Event(), []

    def rehearsal():
        assert begun.wait(60)
        seen.append(jax.numpy.zeros(1).dtype)

    with jax.enable_x64(True), compiling_ahead(rehearsal):
        begun.set()
    assert seen == [np.float64]
    with pytest.raises(ZeroDivisionError), compiling_ahead(lambda: 1 / 0):
        pass
