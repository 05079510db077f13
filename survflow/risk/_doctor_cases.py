"""Made-up arguments with which `survflow doctor` checks the loss simulation.

In each case, `card` asks for the sizes that a GPU would get.
"""

# The arguments are NumPy arrays, to be cast later.
# mypy: disable-error-code="arg-type"

from typing import Any

import numpy as np
from scipy import special

from survflow.risk._kernels import CARD_GROUP, CPU_GROUP, LOGIT_RANGE, Tile, column_sums, name_sums
from survflow.risk._pool import CARD_BATCHES
from survflow.runtime import Call, Kernel

# A name whose uniform is within rounding of its threshold defaults in one precision only. That moves a sum
# by at most 2, and the largest sum of each case is above 200.
ONE_DEFAULT = 1e-2
_NAMES = 1024


def defaults(generator: np.random.Generator, card: bool) -> Call:
    return column_sums, _one_pool(card, *_book(generator, 1 << 17 if card else 8192, plain=True))


def default_paths(generator: np.random.Generator, card: bool) -> Call:
    return column_sums, _one_pool(card, *_book(generator, 1 << 14 if card else 512, plain=False))


def contributions(generator: np.random.Generator, card: bool) -> Call:
    batches = CARD_BATCHES if card else 1
    keys, tile, *draws = _book(generator, 512 * batches, plain=False)
    return name_sums, (
        CARD_GROUP if card else CPU_GROUP,
        keys,
        tile,
        *(values.reshape(batches, 512, *values.shape[1:]) for values in draws),
        generator.uniform(0.5, 1, (batches, 512, 2)),
    )


def _one_pool(card: bool, keys: Any, tile: Tile, draw: Any, factors: Any, scale: Any) -> tuple[Any, ...]:
    tiles = Tile(*(None if field is None else field[None] for field in tile))
    return CARD_GROUP if card else CPU_GROUP, keys, tiles, draw, factors[:, None], scale[:, None]


def _book(generator: np.random.Generator, draws: int, plain: bool) -> tuple[Any, ...]:
    """Unless it is `plain`, it has several periods and sectors, and a random loss given default."""
    columns, sectors = (1, 1) if plain else (8, 3)
    quantiles = np.tile(special.expit(np.linspace(-LOGIT_RANGE, LOGIT_RANGE, 1025)), (_NAMES, 1))
    tile = Tile(
        np.arange(_NAMES, dtype=np.uint32) // 2,
        generator.integers(sectors, size=_NAMES, dtype=np.int32),
        np.full(_NAMES, 0.3),
        generator.normal(-0.5, 0.2, (_NAMES, columns)),
        generator.uniform(1, 2, (_NAMES, columns)),
        None if plain else quantiles,
    )
    keys, factors = (
        generator.integers(2**32, size=(2, 2), dtype=np.uint32),
        generator.normal(size=(draws, sectors)),
    )
    return keys, tile, np.arange(draws, dtype=np.uint32), factors, np.ones(draws)


DOCTOR_CASES = {
    "defaults": Kernel(defaults, tolerance=ONE_DEFAULT),
    "default_paths": Kernel(default_paths, tolerance=ONE_DEFAULT),
    "contributions": Kernel(contributions, tolerance=ONE_DEFAULT),
}
