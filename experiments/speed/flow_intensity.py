"""The arithmetic intensity of the large network's training step, compiled for one A100. It needs `cuda`."""

import math
import re

from experiments.common import parser, print_table
from scripts.compile_for_a100 import A100, compiled, facts, get_topology_desc

parser(__doc__).parse_args()
card = get_topology_desc(platform="cuda", target_config=A100, topology="1x1x8").devices[:1]
program = compiled("flow_large_training", card)
text = program.as_text()  # without a card, XLA gives no cost analysis
shapes = {
    name: [int(size) for size in sizes.split(",")]
    for name, sizes in re.findall(r"(%[\w.-]+) = f32\[([\d,]+)\]", text)
}
PRODUCT = r"(%[\w.-]+) = \S+ dot\((%[\w.-]+), (%[\w.-]+)\).*?lhs_contracting_dims=\{(\d+)\}"
work = traffic = 0
for result, left, right, axis in re.findall(PRODUCT, text):
    work += 2 * math.prod(shapes[result]) * shapes[left][int(axis)]
    traffic += 4 * sum(math.prod(shapes[name]) for name in (result, left, right))
row = [work / 1e9, traffic / 1e6, work / traffic, facts(program)["Of unknown length"]]
print_table(["GFLOP", "MB", "FLOP a byte", "Loops of unknown length"], [row], digits=3)
