"""How far a batch of 8,192 moves the flow's curves on SUPPORT, beside how far a seed moves them."""

import numpy as np

import survflow as sf
from experiments.cohorts import grid_for, published_split
from experiments.common import parser, print_table

folder = parser(__doc__, data=True).parse_args().data
train, (X, y) = (published_split(folder, "support", part) for part in ("train", "test"))


def curves(seed, batch_size="auto"):
    model = sf.FlowSurvival(random_state=seed, batch_size=batch_size).fit(*train)
    return model.predict_distribution(X).survival(grid_for(y))


default = curves(0)
others = {"seed 1": curves(1), "seed 2": curves(2), "batch_size=8192": curves(0, 8192)}
rows = [[name, np.abs(survival - default).mean()] for name, survival in others.items()]
print_table(["Change", "Mean absolute difference in survival"], rows, digits=3)
