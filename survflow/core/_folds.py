"""Assigning rows to cross-validation folds."""

import numpy as np
import pandas as pd


def deal_folds(
    groups: np.ndarray,
    folds: int,
    seed: int | np.random.Generator,
    *,
    strata: np.ndarray | None = None,
    order_by: np.ndarray | None = None,
    most_rows: int | None = None,
) -> np.ndarray:
    """A fold from 0 to `folds` - 1 for each row. With fewer groups than folds, each group is a fold.

    The groups are lined up by stratum and dealt out like cards, so every fold gets its share of each stratum.
    A checkpoint of the flow relies on a seed always giving the same folds: keep the order of the draws.

    Args:
        groups: (rows,) Rows with equal values, such as those of one subject, stay together.
        folds: How many folds to make.
        seed: Decides the order within a stratum.
        strata: (rows,) Whole numbers, such as the cause. A group has the highest among its rows.
        order_by: (rows,) Numbers, such as the time, whose range every fold should cover too. A group then
            has the value and the stratum of its row with the highest value.
        most_rows: About how many rows a fold may hold. The rest are in no fold, and get -1.
    """
    generator = np.random.default_rng(seed)
    # Mostly each row is its own group already, and a hash table of millions of them is large.
    alone = np.array_equal(groups, np.arange(len(groups)))
    codes = groups if alone else pd.factorize(groups)[0]
    count = int(codes.max()) + 1
    folds = min(folds, count)
    keys = [key for key in (order_by, strata) if key is not None]
    if keys and not alone:
        highest = _highest_rows(codes, keys[0])
        keys = [key[highest] for key in keys]
    line = np.lexsort((generator.random(count), *keys))
    hands = np.arange(folds, dtype=np.int16 if folds < 2**15 else np.int64)
    rounds = np.tile(hands, (-(-count // folds), 1))
    if order_by is not None:  # sorting by it leaves little to chance, so each round is shuffled
        rounds = generator.permuted(rounds, axis=1)
    if most_rows is not None:
        lots = generator.random(len(rounds))
        # One full round always stays, however many rows its groups have.
        rounds[(lots * len(codes) > most_rows * folds) & (lots != lots[: count // folds].min())] = -1
    fold = np.empty(count, rounds.dtype)
    fold[line] = rounds.ravel()[:count]
    return fold[codes]


def _highest_rows(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each group, the position of its row with the highest value."""
    highest, rising = np.zeros(codes.max() + 1, int), np.argsort(values, kind="stable")
    highest[codes[rising]] = rising
    return highest
