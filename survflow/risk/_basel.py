"""Capital under Basel's internal ratings-based approach."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from survflow._errors import InputError
from survflow.data import as_floats, by_label, check_choice, check_number, refuse_rows

ASSET_CLASSES = ("corporate", "financial", "mortgage", "revolving", "retail")
# Below this the maturity adjustment nears its pole, at 2.9e-6, and then changes sign.
_LEAST_ADJUSTED = 1e-5


def basel_correlation(pd: ArrayLike, *, asset_class: str = "corporate") -> float | np.ndarray:
    """The asset correlation that Basel's rules prescribe.

    Args:
        pd: The one-year default probability: a number, or an array of any shape.
        asset_class: "corporate", "financial", "mortgage", "revolving" or "retail".

    Returns:
        A number, or an array of the shape of `pd`.
    """
    check_choice(asset_class, "asset_class", ASSET_CLASSES)
    chance = _shares(pd, "pd")
    if asset_class in ("mortgage", "revolving"):
        return np.full_like(chance, 0.15 if asset_class == "mortgage" else 0.04)[()]
    low, high, decay = (0.03, 0.16, 35) if asset_class == "retail" else (0.12, 0.24, 50)
    correlation = high + (low - high) * np.expm1(-decay * chance) / np.expm1(-decay)
    return correlation * (1.25 if asset_class == "financial" else 1)


@by_label("pd", "lgd", "maturity")
def basel_capital(
    pd: ArrayLike,
    lgd: ArrayLike,
    maturity: ArrayLike = 2.5,
    *,
    asset_class: str = "corporate",
    pd_floor: float | None = None,
) -> float | np.ndarray:
    """The capital requirement K for each unit of exposure, under Basel's internal ratings-based approach.

    Args:
        pd: The one-year default probability: a number, or (names,).
        lgd: The share of the exposure that a default loses: a number, or (names,).
        maturity: The years left to run: a number, or (names,). It is held within [1, 5], and only "corporate"
            and "financial" depend on it.
        asset_class: "corporate", "financial", "mortgage", "revolving" or "retail".
        pd_floor: A lower `pd` is raised to this. By default 0.05%, and 0.1% for "revolving".

    Returns:
        K, as a number or of shape (names,). The risk weight is 12.5 K.

    Example:
        >>> print(f"{12.5 * basel_capital(pd=0.01, lgd=0.45, maturity=2.5):.2%}")
        92.32%
    """
    if pd_floor is None:
        pd_floor = 0.001 if asset_class == "revolving" else 0.0005
    pd = np.maximum(_shares(pd, "pd"), check_number(pd_floor, "pd_floor", 0, 1, "[)"))
    lgd, years = _shares(lgd, "lgd"), as_floats(np.ravel(maturity), "maturity").reshape(np.shape(maturity))
    refuse_rows(years < 0, "maturity is negative", "Give the years left to run.", years)
    try:
        pd, lgd, years = np.broadcast_arrays(pd, lgd, years)
    except ValueError as error:
        raise InputError("pd, lgd and maturity differ in length. Give one value, or one a name.") from error
    correlation = basel_correlation(pd, asset_class=asset_class)
    worst = special.ndtr(
        (special.ndtri(pd) + np.sqrt(correlation) * special.ndtri(0.999)) / np.sqrt(1 - correlation)
    )
    capital = lgd * (worst - pd)
    if asset_class in ("corporate", "financial"):
        slope = (0.11852 - 0.05478 * np.log(np.maximum(pd, _LEAST_ADJUSTED))) ** 2
        capital *= (1 + (np.clip(years, 1, 5) - 2.5) * slope) / (1 - 1.5 * slope)
    return capital[()]


def _shares(values: ArrayLike, name: str) -> np.ndarray:
    shares = as_floats(np.ravel(values), name)
    refuse_rows((shares < 0) | (shares > 1), f"{name} is outside [0, 1]", "Write 1% as 0.01.", shares)
    return shares.reshape(np.shape(values))
