"""How a package describes a kernel for `survflow doctor` to check, and made-up data to check it on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Call = tuple[Callable[..., Any], tuple[Any, ...]]


class Kernel(NamedTuple):
    """`build(generator, card)` makes small arguments, or with `card` the blocks that a GPU gets.

    The tolerance is a share of each result's largest value. Roundings in a sum of 65,536 terms add up to
    about 256 times the unit roundoff, 1.5e-5 in float32. The default is above that, and below TF32's 5e-4.
    """

    build: Callable[..., Call]
    tolerance: float = 1e-4
    wide: bool = False  # whether survflow always runs it in float64
    joint: bool = False  # whether it is one program across devices; `build` then also takes their mesh
    calls_host: bool = False  # whether it has a host callback, and so compiles only for a card that is there


def in_float64(build: Callable[..., Call]) -> Kernel:
    """Only the order of a sum may differ, which at worst costs 65,536 times 1.1e-16. Float32 would show."""
    return Kernel(build, tolerance=1e-9, wide=True)


def cohort(generator: np.random.Generator, card: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Covariates, times and events."""
    rows = 65536 if card else 4096
    return generator.normal(size=(rows, 8)), generator.exponential(size=rows), generator.random(rows) < 0.6
