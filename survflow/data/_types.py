"""Names for the kinds of argument that public functions share.

An outcome is the `np.ndarray` that `survflow.outcome` returns, and times, weights and labels are `ArrayLike`.
See also `storage.FilePath` and `core.AnyModel`.
"""

from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# A DataFrame, an array or a list of rows. Tables of polars and Arrow, and sparse matrices, are read too.
Covariates: TypeAlias = pd.DataFrame | ArrayLike

# The label of one competing cause, or None for the first event of any cause.
Cause: TypeAlias = str | int | None

# What scikit-learn takes as `random_state`, or a NumPy generator. None draws a fresh seed.
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
