"""The launches of some kernels in a CPU's shapes and in a GPU's, counted in programs compiled for an A100.

It needs the `cuda` extra, but no card.
"""

# The first import sets XLA's flags.
from scripts.compile_for_a100 import A100, KERNELS, compiled, get_topology_desc, launches  # isort: skip

from experiments.common import parser, print_table
from survflow.censoring import _doctor_cases as censoring
from survflow.risk import _doctor_cases as risk

parser(__doc__).parse_args()
card = get_topology_desc(platform="cuda", target_config=A100, topology="1x1x8").devices[:1]
names = [name for name in KERNELS if name in ("beran_curves", "defaults", "default_paths", "contributions")]


def counts():
    return [f"{launches(compiled(name, card).as_text()):,.0f}" for name in names]


for_card = counts()
censoring.for_card, risk.CARD_GROUP, risk.CARD_BATCHES = lambda records, _: records, risk.CPU_GROUP, 1
rows = zip((f"`{name}`" for name in names), counts(), for_card, strict=True)
print_table(["Kernel", "In a CPU's shapes", "In a GPU's"], rows)
