"""List the devices, and check each kernel on them against float64 on the CPU."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pydantic

from survflow._errors import InputError, listing, suggestion
from survflow.cli._options import BaseOptions
from survflow.cli._output import Result, format_table, say, to_json
from survflow.storage import atomic_write, check_writable

if TYPE_CHECKING:
    from survflow.doctor import Agreement
    from survflow.runtime import Kernel


class Options(BaseOptions):
    kernels: tuple[str, ...] = ()
    """Check only these."""
    benchmark: bool = False
    """Instead, time whole fits, predictions and a stress test, on the devices and on the CPU."""
    rows: int = pydantic.Field(100_000, ge=500)
    """The size of the benchmark's simulated table, and its number of draws."""
    out: Path = Path("survflow-benchmark.json")
    """The file that the benchmark writes, to share."""

    def check_out(self) -> None:
        if self.benchmark and self.kernels:
            raise InputError("--benchmark times whole tasks, not kernels. Leave --kernels out.")
        if self.benchmark:
            check_writable(self.out)
        elif given := sorted({"rows", "out"} & self.model_fields_set):
            raise InputError(f"--{given[0]} needs --benchmark. Give both or neither.")


def run(options: Options) -> Result:
    import jax

    from survflow.doctor import KERNELS
    from survflow.runtime import local_devices, on_accelerator, versions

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
    if options.benchmark:
        return _benchmark(options, devices)
    checks = [check for name in options.kernels or KERNELS for check in _checks(name, KERNELS[name])]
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


def _benchmark(options: Options, devices: list[dict[str, Any]]) -> Result:
    from survflow.doctor import benchmark, machine

    timings = benchmark(options.rows, say)
    summary = {**machine(), "devices": devices, "rows": options.rows, "timings": timings}
    with atomic_write(options.out) as draft:
        draft.write_text(to_json(summary, indent=2) + "\n")
    shown = ("task", "on", "first_seconds", "seconds", "speed_ratio", "check", "value")
    problems = [f"{t['task']} on {t['on']}: {t['problem']}" for t in timings if t["problem"]]
    lines = [
        format_table(devices),
        format_table([{key: timing.get(key) for key in shown} for timing in timings], 3),
        *problems,
        f"Wrote {options.out}. It holds these figures and the kinds of hardware, and none of your data.",
    ]
    return Result(summary | {"out": options.out}, "\n\n".join(lines), status=1 if problems else 0)


def _memory(device: Any) -> float | None:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return limit and limit / 1e9


def _checks(name: str, kernel: Kernel) -> Iterator[dict[str, Any]]:
    from survflow.doctor import KernelCheck
    from survflow.runtime import local_devices

    devices = local_devices()
    check = KernelCheck(kernel, devices)
    yield _check(name, kernel, check.apart)
    if kernel.joint and len(devices) > 1:
        yield _check(f"{name} across {len(devices)} devices", kernel, check.together)


def _check(name: str, kernel: Kernel, compare: Callable[[], Agreement]) -> dict[str, Any]:
    """One kernel that cannot run must not hide the others."""
    say(f"Checking {name}")
    error = milliseconds = ratio = problem = None
    try:
        error, seconds, reference_seconds = compare()
    except RuntimeError as failure:
        problem = str(failure)
    else:
        milliseconds, ratio = 1000 * seconds, reference_seconds / seconds
    say(f"  {problem}" if error is None else f"  error {error:.1e}, of at most {kernel.tolerance:.1e}")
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
