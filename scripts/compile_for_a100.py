"""Compile every hot kernel for one A100 and for eight, with no card present, and tabulate the programs.

It needs the `cuda` or `cuda13` extra. It exits with 1 if a training step has a loop of unknown length, a host
callback, or other than one reduction across the cards.
"""

import argparse
import math
import os
import re
import sys

os.environ |= {
    "JAX_PLATFORMS": "cpu",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    # Both would run trial kernels on a real card.
    "XLA_FLAGS": "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
}

import equinox as eqx
import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

from survflow.doctor._catalogue import KERNELS
from survflow.flow.training._mesh import RowMesh
from survflow.flow.training._objectives import Batch

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41 cuda_compute_capability { major: 8 }
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 device_memory_size: 85100068864
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" device_description_str: "A100"
"""
COLLECTIVE = r" (?:all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)(?:-start)?\("


def compiled(name, devices):
    kernel, mesh = KERNELS[name], RowMesh(tuple(devices))
    function, arguments = kernel.build(np.random.default_rng(0), True, *([mesh] if kernel.joint else []))
    arrays, rest = eqx.partition(arguments, eqx.is_array)

    def described(tree):
        sharding = mesh.sharding(tree.weight.ndim - 1 if isinstance(tree, Batch) else None)
        kind = jax.dtypes.canonicalize_dtype
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, kind(a.dtype), sharding=sharding), tree)

    with jax.enable_x64(kernel.wide):
        program = jax.jit(lambda *arrays: function(*eqx.combine(arrays, rest)))
        return program.lower(*map(described, arrays)).compile()


def launches(text):
    """The pieces of work that one call launches, with a loop's body once for each turn; nan if unknown."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def count(name):
        total = 0.0
        for line in bodies[name].splitlines():
            if " while(" in line:
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total += (int(turns[1]) if turns else math.nan) * count(
                    re.search(r"body=(%[\w.-]+)", line)[1]
                )
            elif re.search(r" (?:call|conditional|async-start)\(", line):
                total += max(
                    count(inner)
                    for inner in re.findall(r"%[\w.-]+", line.partition("), ")[2])
                    if inner in bodies
                )
            else:
                total += bool(re.search(rf" (?:fusion|custom-call|copy|sort)\(|{COLLECTIVE}", line))
        return total

    return count(re.search(r"^ENTRY (%\S+)", text, re.M)[1])


def facts(program):
    text, memory = program.as_text(), program.memory_analysis()
    loops = [line for line in text.splitlines() if " while(" in line]
    peak = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    count = launches(text)
    return {
        "Launches": "varies" if math.isnan(count) else f"{count:,.0f}",
        "Fusions": text.count(" fusion("),
        "Library calls": text.count(" custom-call("),
        "Loops": len(loops),
        "Of unknown length": sum("known_trip_count" not in loop for loop in loops),
        "Host callbacks": len(re.findall(r'custom_call_target="[^"]*callback', text)),
        "Collectives": len(re.findall(COLLECTIVE, text)),
        "Peak MB a card": round(peak / 1e6),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    known = [name for name, kernel in KERNELS.items() if not kernel.calls_host]
    parser.add_argument("kernels", nargs="*", help=f"any of {', '.join(known)}; by default all")
    names = parser.parse_args().kernels or known
    if unknown := set(names) - set(known):
        parser.error(f"{', '.join(sorted(unknown))}: no such kernel, or one that needs a real card")
    cards = get_topology_desc(platform="cuda", target_config=A100, topology="1x1x8").devices
    sound = True
    # A kernel that is not joint runs its one-card program on each card.
    programs = [(name, count) for name in names for count in ((1, 8) if KERNELS[name].joint else (1,))]
    for index, (name, count) in enumerate(programs):
        found = facts(compiled(name, cards[:count]))
        row = {"Kernel": f"`{name}`", "Cards": count if KERNELS[name].joint else "1 or 8", **found}
        for cells in ([] if index else [row, ["---"] * len(row)]) + [row.values()]:
            print(f"| {' | '.join(map(str, cells))} |", flush=True)
        if name in ("flow_training", "flow_large_training", "flow_population"):
            stalls = found["Of unknown length"] + found["Host callbacks"]
            sound &= stalls == 0 and found["Collectives"] == (count > 1)
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
