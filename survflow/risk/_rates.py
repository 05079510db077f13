"""Bayesian default rates by rating."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from survflow._errors import InputError, listing
from survflow.core import Distribution, diagnose, import_numpyro, run_nuts
from survflow.data import (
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
    """The posterior of each rating's long-run default rate."""

    draws: pd.DataFrame  # one column a rating
    summary: pd.DataFrame  # mean, 95% credible interval, default correlation and diagnostics, by rating
    divergences: int

    def distributions(self, rating: Any, n: int = 500, *, period: float = 1.0) -> list[Distribution]:
        """`n` posterior draws of the time to default of names, each with its `rating`, to pass to `simulate`.

        The hazard is constant, and gives the drawn rate over `period`, the length of one cohort's record.
        """
        codes = _codes(_labels(rating), list(self.draws.columns))
        picked = np.unique(np.linspace(0, len(self.draws) - 1, check_integer(n, "n")).round().astype(int))
        hazards = -np.log1p(-np.clip(self.draws.to_numpy()[picked], 1e-300, 1 - 1e-16))
        log_scales = np.log(check_number(period, "period")) - np.log(hazards)
        return [WeibullLaw(log_scale[codes], 1.0, np.inf) for log_scale in log_scales]


@by_label("rating", "obligors", "defaults")
def default_rates(
    rating: Any,
    obligors: Any,
    defaults: Any,
    *,
    order: Any = None,
    prior: float = 0.5,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    seed: Any = 0,
) -> DefaultRates:
    """Sample default rates from counts of `defaults` among `obligors`, one row for each rating and cohort.

    If some rating has several cohorts, such as years, each cohort's rate is a beta variable around its
    rating's, so that a bad year is not mistaken for many independent defaults.

    Args:
        order: The ratings from best to worst. The rates are then the partial sums of a Dirichlet vector,
            and rise in that order. Without it, each has a beta prior of its own.
        prior: The parameter of those beta or Dirichlet priors; 0.5 is Jeffreys's.
        draws: Kept from each of `chains` chains of NUTS, after `warmup` steps.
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
