"""What a run leaves behind so that it can be repeated: its settings, data, versions and device."""

import hashlib
import importlib.metadata
import platform
from typing import Any

import jax
import numpy as np
import pandas as pd

import survflow
from survflow.runtime._devices import is_deterministic
from survflow.runtime._scratch import releasing

_PACKAGES = ("jax", "jaxlib", "diffrax", "equinox", "optax", "numpy")


def versions() -> dict[str, str]:
    installed = {name: importlib.metadata.version(name) for name in _PACKAGES}
    # survflow's own comes from its source, which may not be installed.
    return {"python": platform.python_version(), "survflow": survflow.__version__, **installed}


def run_record(settings: dict[str, Any], data_hash: str) -> dict[str, Any]:
    device = jax.local_devices()[0]
    return {
        "settings": settings,
        "data_sha256": data_hash,
        "versions": versions(),
        "device": {"platform": device.platform, "kind": device.device_kind, "count": jax.device_count()},
        "deterministic": device.platform == "cpu" or is_deterministic(),
    }


def hash_data(X: pd.DataFrame, y: np.ndarray, weights: np.ndarray | None) -> str:
    """SHA-256 of the values as they were read, so that it does not depend on the file's format."""
    digest = hashlib.sha256()
    for name, column in releasing(X.items()):
        codes, levels = (column, []) if column.dtype.kind in "biuf" else pd.factorize(column)
        digest.update(repr((name, list(levels))).encode())
        values = np.asarray(codes, float)
        digest.update(np.where(np.isnan(values), np.nan, values).data)  # a NaN has many bit patterns
    digest.update(repr(y.dtype).encode())
    digest.update(y.tobytes())
    digest.update(b"" if weights is None else weights.tobytes())
    return digest.hexdigest()
