"""From the law of each name's time to default to the law of a pool's loss."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from survflow._errors import InputError, warn
from survflow.core import Distribution
from survflow.data import Cause, Seed, as_seed, by_label, check_integer, check_number, labels_of, with_labels
from survflow.risk._cautions import warn_of_horizon
from survflow.risk._copula import Copula
from survflow.risk._draws import Draws
from survflow.risk._forecast import Forecast, default_cause, forecast_of
from survflow.risk._losses import LossDistribution
from survflow.risk._measures import WeightedDraws
from survflow.risk._pool import Pool
from survflow.risk._schedule import Schedule, even_steps
from survflow.risk._severity import LossGivenDefault, Severity
from survflow.runtime import bucket

_PILOT_DRAWS = 2048
_MOST_PILOTS = 8


@by_label("d", "exposure", "lgd", "correlation", "sector", "maturity", "interest_rate", "discount_rate")
def simulate(
    d: Distribution | Sequence[Distribution],
    exposure: ArrayLike | Callable[[np.ndarray], ArrayLike],
    lgd: LossGivenDefault,
    horizon: ArrayLike,
    correlation: ArrayLike = 0.0,
    n: int = 100_000,
    seed: Seed = 0,
    *,
    cause: Cause = None,
    dof: float | None = None,
    sector: ArrayLike | None = None,
    sector_correlation: float | None = None,
    factor_quantile: float | None = None,
    maturity: ArrayLike | None = None,
    interest_rate: ArrayLike | None = None,
    discount_rate: ArrayLike = 0.0,
    periods: int = 12,
    importance: float | None = None,
    block_size: int | None = None,
) -> LossDistribution:
    """Simulate the default losses of a pool of names, which are borrowers or loans.

    Times and rates are in the model's unit of time. A value for each name has shape (names,).

    The value at risk is the smallest loss exceeded with probability at most 1 - level, and the shortfall is
    VaR + E[(L - VaR)+] / (1 - level). Their intervals are from order statistics and the normal law. A default
    loses the discounted balance averaged over its step. Each random number is a hash of the seed, the draw
    and the name's position, so results depend on no block size or count of devices, a larger `n` only adds
    draws, and memory does not grow with names times draws.

    With `importance`, runs of 2,048 draws find the factors' mean given a loss beyond that level. Three
    quarters of the draws are shifted there, and all get weights of at most 4, with which raw draws must be
    averaged. It gains little if a few large names make the tail, or with `factor_quantile`.

    Args:
        d: Each name's time to default from today; for live loans, `d.given_survival(age)`. A list of
            distributions is a posterior: each draw uses one of them, for all names at once.
        exposure: A number, one for each name, or a function from times to a (names, times) array.
        lgd: The share of the exposure lost: a number, one for each name, or a random law. That is anything
            with a `quantile` or `ppf` method, or a quantile function; it may exceed 1, as a claim size does.
        horizon: One time or several.
        correlation: The asset correlation of Basel's one-factor model, for all names or for each.
        n: The number of draws.
        seed: The same seed gives the same result.
        cause: Which competing cause is default; the others end the loan without loss.
        dof: The degrees of freedom of a Student copula. Without it the copula is Gaussian.
        sector: Each name's sector. Each sector then has a systematic factor of its own.
        sector_correlation: The correlation between two sectors' factors.
        factor_quantile: Holds the common factor at this quantile: 0.99 is the worst year in a hundred.
        maturity: Each name's time left to run. Nothing defaults after it.
        interest_rate: With `maturity`, the exposure amortises by level payments at this rate.
        discount_rate: Losses are discounted from the time of default at this rate, for all names or for each.
        periods: The number of even steps to the last horizon, within which default times are not told apart.
        importance: Turns on importance sampling: the factors are shifted toward losses beyond this level,
            such as 0.999, and the draws are weighted to make up for it.
        block_size: Draws computed at once, rounded up to a power of two. It changes no result.

    Returns:
        The loss up to the last horizon in each draw, with the measures that are read from it.

    Example:
        >>> d = model.predict_distribution(loans).given_survival(loans.age)
        >>> simulate(d, loans.balance, lgd=0.45, horizon=12, correlation=0.15).value_at_risk(0.99)
    """
    members = tuple(d) if isinstance(d, list | tuple) else (d,)
    if not members or not all(isinstance(member, Distribution) for member in members):
        raise InputError("d must be a Distribution, from model.predict_distribution(X), or a list of them.")
    names = len(members[0])
    if names == 0 or any(len(member) != names for member in members):
        raise InputError("d must have at least one row, and every distribution in a list the same number.")
    cause = default_cause(members[0], cause)
    schedule = Schedule.parse(
        names, exposure, even_steps(horizon, periods), maturity, interest_rate, discount_rate
    )
    severity = Severity.parse(lgd, names)
    copula = Copula.parse(names, correlation, dof, sector, sector_correlation).pin(factor_quantile)
    block = None if block_size is None else bucket(check_integer(block_size, "block_size"), least=64)
    n, seed = check_integer(n, "n"), as_seed(seed)
    warn_of_horizon(members[0], schedule, cause)
    first, *others = (functools.partial(_forecast, member, cause, schedule) for member in members)
    pool = Pool(first(), schedule, severity, copula, block, others=tuple(others))
    result = draw_losses(pool, n, seed, choose_shift(pool, importance, seed))
    return with_labels(result, labels_of(d))


def draw_losses(pool: Pool, n: int, seed: int, shift: np.ndarray | None = None) -> LossDistribution:
    draws = Draws.make(pool.copula, n, [seed, 0], shift, pool.members)
    return LossDistribution(pool, draws, pool.losses(draws))


def choose_shift(pool: Pool, importance: float | None, seed: int) -> np.ndarray | None:
    if importance is None:
        return None
    level = check_number(importance, "importance", 0, 1)
    if pool.copula.dof is None and not pool.copula.correlation.any():
        warn("Importance sampling shifts the factors, so it gains nothing while the correlation is 0.")
        return None
    return find_shift(pool, level, seed)


def _forecast(d: Distribution, cause: Cause, schedule: Schedule) -> Forecast:
    return forecast_of(d, cause, schedule)[0]


def find_shift(pool: Pool, level: float, seed: int) -> np.ndarray:
    """The mean of the factors, given a loss beyond the value at risk at `level` and the last horizon."""
    pool = dataclasses.replace(pool, others=())
    shift = np.zeros(pool.copula.dimensions)
    for pilot in range(1, _MOST_PILOTS + 1):
        draws = Draws.make(pool.copula, _PILOT_DRAWS, [seed, pilot], shift, 1)
        losses = pool.losses(draws)[:, -1]
        aim, reach = WeightedDraws(losses, draws.weights).quantile(level), np.quantile(losses, 0.9)
        weights = draws.weights * ((losses >= min(aim, reach)) & (losses > 0))
        if not weights.any():
            break
        weights /= weights.sum()
        mean = weights @ draws.normals
        # Shifting a factor that does not matter only adds noise to the weights.
        shift = np.where(np.abs(mean) > 3 * np.linalg.norm(weights), mean, 0.0)
        if aim <= reach and pilot > 1:
            break
    return shift
