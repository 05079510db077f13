"""Small tables, sent down the paths of large ones."""

import errno
import os
import tempfile

import numpy as np
import pandas as pd
import pytest

import survflow as sf
from survflow.cli import main
from survflow.data import _encoder
from survflow.flow.training import _feed
from survflow.io import _dataset, open_table
from survflow.runtime import _scratch


@pytest.fixture
def everything_is_large(monkeypatch, unbroken):
    monkeypatch.setattr(_scratch, "LARGE_CELLS", 10)
    monkeypatch.setattr(_dataset, "_BATCH_CELLS", 10)
    monkeypatch.setattr(_encoder, "_BLOCK_CELLS", 10)
    monkeypatch.setattr(_feed, "_HOST_CELLS", 10)
    monkeypatch.setattr(_feed, "_READ_BLOCK", 700)


@pytest.fixture(scope="module")
def untidy():
    generator = np.random.default_rng(0)
    amount = np.where(np.arange(9000) == 8999, np.nan, generator.lognormal(size=9000))
    kind = pd.Categorical(np.repeat(["z", "a", None], 3000), ["z", "a"])
    X = pd.DataFrame({"amount": amount, "kind": kind, "text": generator.choice(["x", "y"], 9000)})
    encoder = _encoder.Encoder.learn(X)
    return X, encoder.names, encoder.transform(X, np.float32)


def test_a_streamed_fit_is_the_one_in_memory(fit_words, unbroken, everything_is_large, tmp_path):
    assert main([*fit_words, "--out", tmp_path / "m.sf"]) == 0
    np.testing.assert_array_equal(
        sf.load(tmp_path / "m.sf").ensemble_.parameters, unbroken.ensemble_.parameters
    )


def test_large_parquet_is_encoded_in_scratch_files(untidy, everything_is_large, tmp_path):
    original, names, expected = untidy
    original.to_parquet(tmp_path / "t.parquet", row_group_size=2000)
    X = open_table(tmp_path / "t.parquet").frame()
    encoder = _encoder.Encoder.learn(X)
    encoded = encoder.transform_training(X, np.float32)
    assert _scratch.is_mapped(encoded) and not _scratch.is_mapped(encoder.transform_training(original, float))
    np.testing.assert_array_equal(encoded[:, [encoder.names.index(name) for name in names]], expected)


def test_large_parquet_errors_name_their_cause(untidy, everything_is_large, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = tmp_path / "t.parquet"
    untidy[0].to_parquet(path)
    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    with pytest.raises(sf.InputError, match=r"No space left.*TMPDIR"):
        open_table(path).frame()
    if os.path.exists("/dev/full"):
        with monkeypatch.context() as patch, pytest.raises(sf.InputError, match=r"No space left.*TMPDIR"):
            patch.setattr(tempfile, "TemporaryFile", lambda: open("/dev/full", "wb"))  # noqa: SIM115
            open_table(path).frame()
    path.write_bytes(b"PAR1" + bytes(2000) + path.read_bytes()[2004:])
    with pytest.raises(sf.InputError, match="damaged Parquet"):
        open_table(path).frame()
