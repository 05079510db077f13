"""Bayesian default rates by rating."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import InputError, listing
from survflow.core import Distribution, diagnose, import_numpyro, run_nuts
from survflow.data import (
    Seed,
    as_floats,
    as_seed,
    as_vector,
    by_label,
    check_integer,
    check_number,
    level_text,
    refuse_rows,
)
from survflow.hazards import WeibullLaw


@dataclasses.dataclass(frozen=True, eq=False)
class DefaultRates:
    """What `default_rates` returns: the posterior of each rating's long-run default rate.

    Attributes:
        draws: A row for each posterior draw, and a column for each rating.
        summary: A row for each `rating`: the `mean`, the 95% credible interval from `lower` to `upper`, the
            sampler's diagnostics, and with several cohorts the `default_correlation`.
        divergences: How many of the sampler's steps diverged. It should be 0.
    """

    draws: pd.DataFrame
    summary: pd.DataFrame
    divergences: int

    def distributions(self, rating: ArrayLike, n: int = 500, *, period: float = 1.0) -> list[Distribution]:
        """Posterior draws of the time to default of some names, to pass to `simulate`.

        Args:
            rating: Each name's rating, of shape (names,).
            n: The most draws to give.
            period: How long each cohort was watched, in the unit of time wanted: 12 turns yearly rates into
                months. The hazard is constant, and gives the drawn rate over that time.

        Returns:
            A distribution for each draw, with a row for each name.
        """
        codes = _codes(_labels(rating), list(self.draws.columns))
        picked = np.unique(np.linspace(0, len(self.draws) - 1, check_integer(n, "n")).round().astype(int))
        hazards = -np.log1p(-np.clip(self.draws.to_numpy()[picked], 1e-300, 1 - 1e-16))
        log_scales = np.log(check_number(period, "period")) - np.log(hazards)
        return [WeibullLaw(log_scale[codes], 1.0, np.inf) for log_scale in log_scales]


@by_label("rating", "obligors", "defaults")
def default_rates(
    rating: ArrayLike,
    obligors: ArrayLike,
    defaults: ArrayLike,
    *,
    order: ArrayLike | None = None,
    prior: float = 0.5,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    seed: Seed = 0,
) -> DefaultRates:
    """Estimate each rating's default rate from counts, with a row for each rating and cohort.

    If some rating has several cohorts, such as years, each cohort's rate is a beta variable around its
    rating's, so that a bad year is not mistaken for many independent defaults. The posterior is sampled by
    NumPyro's NUTS, which needs the `bayes` extra.

    Args:
        rating: Each row's rating, of shape (rows,).
        obligors: The number of borrowers in each row at its start, of shape (rows,).
        defaults: How many of them defaulted, of shape (rows,).
        order: The ratings from best to worst. The rates are then the partial sums of a Dirichlet vector, and
            rise in that order. Without it, each has a beta prior of its own.
        prior: The parameter of those beta or Dirichlet priors; 0.5 is Jeffreys's.
        draws: The draws kept from each chain.
        warmup: The steps that each chain takes before those.
        chains: The number of chains.
        seed: The same seed gives the same result.

    Returns:
        The posterior `draws` and their `summary`.

    Example:
        >>> default_rates(["A", "B", "C"], [400, 700, 250], [0, 4, 9], order=["A", "B", "C"]).summary
    """
    labels = _labels(rating)
    obligors, defaults = (
        _counts(obligors, "obligors", len(labels)),
        _counts(defaults, "defaults", len(labels)),
    )
    refuse_rows(
        defaults > obligors,
        "defaults is above obligors",
        "Count the defaulters among the obligors.",
        defaults,
    )
    ratings = list(dict.fromkeys(labels)) if order is None else _labels(order)
    if len(set(ratings)) < len(ratings):
        raise InputError(f"order repeats a rating: {listing(ratings)}. Give each once.")
    codes, prior, count = _codes(labels, ratings), check_number(prior, "prior"), len(ratings)
    repeated = bool(np.bincount(codes).max() > 1)
    data = _Cohorts(codes, obligors, defaults, count, prior, order is not None, repeated)
    lengths = (
        check_integer(draws, "draws", 4),
        check_integer(warmup, "warmup"),
        check_integer(chains, "chains"),
    )
    with jax.enable_x64(True):  # the likelihood is a small difference of large log-gamma values
        sites, divergences = run_nuts(_model, data, *lengths, as_seed(seed))
    table = pd.DataFrame(sites["rate"].reshape(-1, count), columns=ratings)
    low, high = np.quantile(table, [0.025, 0.975], axis=0)
    summary = pd.DataFrame({"rating": ratings, "mean": table.mean().to_numpy(), "lower": low, "upper": high})
    if repeated:
        summary["default_correlation"] = np.median(1 / (1 + sites["size"]), axis=(0, 1))
    return DefaultRates(table, summary.join(diagnose(sites["rate"], divergences)), divergences)


class _Cohorts(NamedTuple):
    rating: Any
    obligors: Any
    defaults: Any
    ratings: int
    prior: float
    ordered: bool
    repeated: bool


def _model(data: _Cohorts) -> None:
    numpyro = import_numpyro()
    laws = numpyro.distributions
    if data.ordered:
        steps = numpyro.sample("steps", laws.Dirichlet(jnp.full(data.ratings + 1, data.prior)))
        rate = numpyro.deterministic("rate", jnp.cumsum(steps)[:-1])
    else:
        rate = numpyro.sample("rate", laws.Beta(jnp.full(data.ratings, data.prior), data.prior))
    if data.repeated:
        # The default correlation is 1 / (1 + size): a priori within 0.005% and 25%, 19 times in 20.
        size = numpyro.sample("size", laws.LogNormal(jnp.full(data.ratings, 5.5), 2.25))
        law = laws.BetaBinomial((rate * size)[data.rating], ((1 - rate) * size)[data.rating], data.obligors)
    else:
        law = laws.Binomial(data.obligors, rate[data.rating])
    numpyro.sample("defaults", law, obs=data.defaults)


def _labels(values: Any) -> list[str]:
    values = as_vector(np.atleast_1d(np.asarray(values, object)), "rating")
    if len(values) == 0:
        raise InputError("There are no ratings. Give at least one row.")
    refuse_rows(pd.isna(values), "rating is missing", "Give every row a rating.")
    return [level_text(value) for value in values]


def _codes(labels: list[str], ratings: list[str]) -> np.ndarray:
    codes = pd.Index(ratings).get_indexer(labels)
    refuse_rows(codes < 0, "rating is unknown", f"Use one of {listing(ratings, 30)}.", labels)
    return codes


def _counts(values: Any, name: str, rows: int) -> np.ndarray:
    counts = as_floats(values, name, rows)
    bad = (counts < 0) | np.isinf(counts) | (counts != np.round(counts))
    refuse_rows(bad, f"{name} is not a count", "Give a whole number of 0 or more.", counts)
    return counts.astype(np.int64)
