"""Which devices do the work."""

import os
from typing import Any

import jax

from survflow._errors import InputError

_DETERMINISTIC = "--xla_gpu_deterministic_ops"


def local_devices() -> list[Any]:
    """All of this process's devices, or the one chosen with `jax.default_device`."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]


def training_devices() -> list[Any]:
    """The devices of every process, or the one chosen with `jax.default_device`."""
    return jax.devices() if jax.default_device.value is None else local_devices()


def on_accelerator() -> bool:
    return local_devices()[0].platform != "cpu"


def prefer_device(kind: str) -> None:
    """Keep JAX off the GPUs if `kind` is "cpu". For the command line: a library leaves JAX's settings be."""
    if kind == "cpu":
        jax.config.update("jax_platforms", "cpu")


def make_deterministic() -> None:
    """Have a GPU sum in a fixed order, and choose kernels by rule and not by timing. Before JAX starts."""
    if not is_deterministic():
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_DETERMINISTIC}=true".strip()


def is_deterministic() -> bool:
    flags = [flag for flag in os.environ.get("XLA_FLAGS", "").split() if flag.startswith(_DETERMINISTIC)]
    return bool(flags) and flags[-1].partition("=")[2].lower() in ("", "true", "1")


def require_device(kind: str) -> None:
    """Refuse to go on unless JAX runs on `kind`, which is "cpu", "gpu" or "auto"."""
    if kind == "auto":
        return
    try:
        found = f"runs on the {jax.default_backend().upper()}"
    except (RuntimeError, AssertionError) as error:  # the second, if JAX_PLATFORMS names only absent ones
        found = f"could not start ({str(error) or 'no device'})"
    else:
        if jax.default_backend() == kind:
            return
    remedy = (
        'Install it with pip install "survflow[cuda]", check that nvidia-smi shows a card and that neither '
        "CUDA_VISIBLE_DEVICES nor JAX_PLATFORMS hides it, or use --device cpu."
        if kind == "gpu"
        else "Set JAX_PLATFORMS=cpu before it starts."
    )
    raise InputError(f"--device {kind} was asked for, but JAX {found}. {remedy}")
