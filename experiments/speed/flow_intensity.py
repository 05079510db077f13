"""The arithmetic intensity of a training step as compiled for one A100. It needs the `cuda` extra."""

from experiments.common import parser, print_table
from scripts.compile_for_a100 import A100, compiled, facts, get_topology_desc

parser(__doc__).parse_args()
card = get_topology_desc(platform="cuda", target_config=A100, topology="1x1x8").devices[:1]
rows = []
for name in ("flow_training", "flow_large_training"):
    program = compiled(name, card)
    cost = program.cost_analysis()  # it counts the body of a loop once
    work, traffic = cost["flops"], cost["bytes accessed"]
    rows.append([f"`{name}`", work / 1e9, traffic / 1e6, work / traffic, facts(program)["Of unknown length"]])
print_table(["Kernel", "GFLOP", "MB moved", "FLOP a byte", "Loops of unknown length"], rows, digits=3)
