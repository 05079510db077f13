"""Reading one process's share of a table as if it were part of the whole."""

import numpy as np
import pandas as pd

from survflow.data._labels import as_labels
from survflow.data._table import Table
from survflow.runtime import exchange


def subject_hashes(table: Table, name: str) -> np.ndarray:
    """A number for each row's subject, which is the same in every share."""
    ids = table.ids(name)
    return pd.util.hash_array((ids.str.strip() if ids.dtype.kind == "O" else ids).to_numpy()).view(np.int64)


def read_alike(X: pd.DataFrame, table: Table, keep_case: bool) -> pd.DataFrame:
    """`X` with the same columns, kinds and spellings in every process.

    On its own, one share might read a column as numbers or as an identifier, or spell a label otherwise.
    """
    levels = {name: list(values.cat.categories) for name, values in X.items() if values.dtype == "category"}
    found = exchange([[name for name in table.names if name not in X], levels])
    columns = {name: X[name] for name in X if not any(name in left_out for left_out, _ in found)}
    labelled = [name for name in columns if any(name in levels for _, levels in found)]
    own = {
        name: levels.get(name) or list(table.labels(name, limited=False).cat.categories) for name in labelled
    }
    shares = exchange(own)
    for name in labelled:
        texts = [label for share in shares for label in share.get(name, ())]
        known = list(as_labels(texts, np.arange(len(texts)), name, keep_case=keep_case).categories)
        if known != levels.get(name):
            columns[name] = table.labels(name, known).cat.set_categories(known)
    return pd.DataFrame(columns, index=X.index, copy=False)
