import jax
import jax.numpy as jnp
import numpy as np
import pytest

from survflow.runtime import _blocks, _threads, map_blocks, sum_blocks


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    monkeypatch.setattr(_threads, "cores", lambda: 4)


def test_blocks_on_threads_keep_their_order_and_the_callers_precision():
    values = 1 + 1e-12 * np.arange(1001)
    with jax.enable_x64():
        found = map_blocks(lambda block: {"less": block - 1, "pairs": jnp.c_[block, block]}, values, size=8)
    np.testing.assert_array_equal(found["less"], values - 1)
    np.testing.assert_array_equal(found["pairs"], np.c_[values, values])
    assert map_blocks(jnp.negative, values, size=8).dtype == np.float32


def test_blocks_on_threads_see_the_callers_settings():
    def kernel(block):
        seen = jax.default_matmul_precision.value == "highest" and np.geterr()["divide"] == "ignore"
        return np.full(len(block), seen)

    with jax.default_matmul_precision("highest"), np.errstate(divide="ignore"):
        assert map_blocks(kernel, np.zeros(100), size=8).all()


def test_a_failing_block_fails_the_call():
    def kernel(block):
        if block[0] == 24:
            raise ArithmeticError("the fourth block")
        return block

    with pytest.raises(ArithmeticError, match="the fourth block"):
        map_blocks(kernel, np.arange(100), size=8)


@pytest.mark.parametrize("devices", [2, 3, 8])
@pytest.mark.parametrize("rows", [5000, 65_537, 100_000, 3_000_000])
def test_an_even_block_leaves_no_device_idle(monkeypatch, devices, rows):
    monkeypatch.setattr(_blocks, "local_devices", lambda: [None] * devices)
    size = _blocks.even_block(rows, 64, 1 << 17)
    blocks = -(-rows // size)
    assert size <= 1 << 17 and blocks >= devices
    assert -(-blocks // devices) * size < 1.3 * rows / devices


def test_kernels_are_summed_in_float64():
    rows = np.arange(10, dtype=np.float32)
    kernels = (jax.jit(lambda x, scale=scale: x * scale) for scale in (2.0**30, 1.0, -(2.0**30)))
    np.testing.assert_array_equal(sum_blocks(kernels, rows, size=4), rows)
