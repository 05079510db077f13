"""List the devices, and check each kernel on them against float64 on the CPU."""

from __future__ import annotations

from typing import Any

from survflow._errors import InputError, listing, suggestion
from survflow.cli._options import BaseOptions
from survflow.cli._output import Result, format_table, say


class Options(BaseOptions):
    kernels: tuple[str, ...] = ()
    """Check only these."""


def run(options: Options) -> Result:
    import jax

    from survflow.doctor._catalogue import KERNELS
    from survflow.runtime._devices import local_devices, on_accelerator
    from survflow.runtime._record import versions

    for name in set(options.kernels) - set(KERNELS):
        hint = suggestion(name, KERNELS) or f" There are {listing(KERNELS, 40)}."
        raise InputError(f"There is no kernel {name!r}.{hint}")
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise InputError("The reference runs on the CPU, which JAX_PLATFORMS hides. Unset it.") from None
    devices = [
        {"device": device.id, "platform": device.platform, "kind": device.device_kind, "GB": _memory(device)}
        for device in local_devices()
    ]
    checks = [_check(name) for name in options.kernels or KERNELS]
    failed = [check["kernel"] for check in checks if check["verdict"] != "ok"]
    lines = [
        ", ".join(f"{name} {version}" for name, version in versions().items()),
        format_table(devices),
        format_table(
            [{key: value for key, value in check.items() if key != "problem"} for check in checks], 2
        ),
        *(f"{check['kernel']}: {check['problem']}" for check in checks if check["problem"]),
        f"{listing(failed, 40)} failed." if failed else "Every kernel agrees with its reference.",
    ]
    if not on_accelerator():
        lines.append(
            'JAX sees no GPU, so this checked the CPU. For NVIDIA cards: pip install "survflow[cuda]"'
        )
    summary = {"versions": versions(), "devices": devices, "kernels": checks}
    return Result(summary, "\n\n".join(lines), status=1 if failed else 0)


def _memory(device: Any) -> float | None:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return limit and limit / 1e9


def _check(name: str) -> dict[str, Any]:
    """The worst device's figures. One kernel that cannot run must not hide the others."""
    from survflow.doctor._catalogue import KERNELS
    from survflow.doctor._comparison import compare
    from survflow.runtime._devices import local_devices

    say(f"Checking {name}")
    kernel = KERNELS[name]
    error = milliseconds = ratio = problem = None
    try:
        found = compare(kernel, local_devices())
    except RuntimeError as failure:
        problem = str(failure)
    else:
        error, seconds = max(each.error for each in found), max(each.seconds for each in found)
        milliseconds, ratio = 1000 * seconds, found[0].reference_seconds / seconds
    return {
        "kernel": name,
        "precision": "float64" if kernel.wide else "float32",
        "error": error,
        "tolerance": kernel.tolerance,
        "ms": milliseconds,
        "speed_ratio": ratio,
        "verdict": "ok" if error is not None and error <= kernel.tolerance else "FAILED",
        "problem": problem,
    }
