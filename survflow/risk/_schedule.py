"""The steps of time up to the last horizon, and what a default in each would cost."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from survflow._errors import InputError, listing
from survflow.data import as_floats, check_integer, refuse_rows

# A step is cut into pieces that end at these shares of it. A curve with jumps is also read just before the
# middle and the end, so that a default exactly there is priced there.
_SMOOTH_PIECES = np.array([0.5, 1.0])
_JUMPING_PIECES = np.array([0.499, 0.5, 0.999, 1.0])
_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Each array by name may have a single value, shared by all."""

    times: np.ndarray  # the end of each step; every horizon is one
    horizons: np.ndarray  # increasing
    balance: np.ndarray  # (names,) today's exposure
    maturity: np.ndarray  # the time left to run; inf if there is no end
    interest_rate: np.ndarray | None  # for one unit of time; with it, the balance amortises by level payments
    discount_rate: np.ndarray  # for one unit of time
    exposure_at: Callable[[np.ndarray], Any] | None = None  # a user's own balances through time

    @classmethod
    def parse(
        cls,
        names: int,
        exposure: Any,
        times: tuple[np.ndarray, np.ndarray],
        maturity: Any = None,
        interest_rate: Any = None,
        discount_rate: Any = 0.0,
    ) -> Schedule:
        """`times` holds the ends of the steps and the horizons, as `even_steps` gives them."""
        balance = _exposures(exposure, np.zeros(1), names)[:, 0]
        left, rates = np.full(1, np.inf), None
        if maturity is not None:
            left = as_floats(maturity, "maturity", names)
            refuse_rows(left <= 0, "maturity is not positive", "Give the time left to run.", left)
        if interest_rate is not None:
            if np.isinf(left).any() or callable(exposure):
                raise InputError(
                    "interest_rate amortises today's balance over the time left. "
                    "Give a finite maturity too, and exposure as numbers."
                )
            rates = as_floats(interest_rate, "interest_rate", names)
            bad = (rates < 0) | np.isinf(rates)
            refuse_rows(bad, "interest_rate is negative or infinite", "Correct it.", rates)
        discount = as_floats(discount_rate, "discount_rate", names if np.ndim(discount_rate) else 1)
        bad = (discount <= -1) | np.isinf(discount)
        refuse_rows(bad, "discount_rate is infinite, or -1 or less", "Write 5% as 0.05.", discount)
        return cls(*times, balance, left, rates, discount, exposure if callable(exposure) else None)

    def __len__(self) -> int:
        return len(self.balance)

    def __getitem__(self, rows: slice | np.ndarray) -> Schedule:
        names, given = len(self), self.exposure_at
        arrays = {key: vars(self)[key] for key in ("balance", "maturity", "interest_rate", "discount_rate")}
        taken = {key: v[rows] for key, v in arrays.items() if v is not None and len(v) == names}
        own = None if given is None else lambda times: _exposures(given, times, names)[rows]
        return dataclasses.replace(self, **taken, exposure_at=own)

    @property
    def is_constant(self) -> bool:
        """Whether a default costs the same whenever it comes."""
        return self.exposure_at is None and self.interest_rate is None and not self.discount_rate.any()

    def step_of(self, horizon: float) -> int:
        return int(np.searchsorted(self.times, horizon))

    def held(self, times: np.ndarray) -> np.ndarray:
        """(names or 1, times): each time, or the name's maturity if that comes first."""
        return np.minimum(times, self.maturity[:, None])

    def nodes(self, edges: np.ndarray, jumps: bool) -> np.ndarray:
        """(names or 1, steps * pieces): where each piece of each step between `edges` ends."""
        points = self._within(edges, _JUMPING_PIECES if jumps else _SMOOTH_PIECES)
        return points.reshape(len(points), -1)

    def costs(self, edges: np.ndarray, jumps: bool) -> np.ndarray:
        """(names, steps, pieces): the discounted exposure to multiply the chance of default in each piece by.

        The two halves of a step fix a straight density of defaults, which two of Gauss's points integrate
        against the exposure. The error falls with the fourth power of the step's length.
        """
        if self.is_constant:
            return np.broadcast_to(
                self.balance[:, None, None], (len(self), len(edges) - 1, 4 if jumps else 2)
            )
        shares = np.r_[_GAUSS_POINTS, _JUMPING_PIECES[1::2] * (1 - 1e-9)] if jumps else _GAUSS_POINTS
        times = self._within(edges, shares)
        if self.exposure_at is None:
            owed = self.balance[:, None] * self.share_owed(times.reshape(len(times), -1))
        else:  # it takes times shared by all names
            shared = edges[:-1, None] + np.diff(edges)[:, None] * shares
            owed = self.owed(shared.ravel())
        worth = owed.reshape(len(self), *(times.shape[1:] if owed.shape[1] > 1 else (1, 1)))
        worth = worth * np.exp(-np.log1p(self.discount_rate)[:, None, None] * times)
        early, late, *at_jumps = np.moveaxis(worth, -1, 0)
        mean, tilt = (early + late) / 2, (late - early) / np.sqrt(3)
        halves = np.maximum(mean - tilt, 0.0), np.maximum(mean + tilt, 0.0)
        return np.stack([halves[0], at_jumps[0], halves[1], at_jumps[1]] if jumps else halves, axis=-1)

    def owed(self, times: np.ndarray) -> np.ndarray:
        """(names, times or 1): the exposure at times shared by all names."""
        if self.exposure_at is not None:
            return _exposures(self.exposure_at, times, len(self))
        return self.balance[:, None] * self.share_owed(times[None])

    def share_owed(self, times: np.ndarray) -> np.ndarray:
        """The balance at (names or 1, times) before maturity, as a share of today's."""
        if self.interest_rate is None:
            return np.ones((1, 1))
        left = self.maturity[:, None]
        force = np.maximum(np.log1p(self.interest_rate)[:, None], 1e-12 / left)  # no interest is the limit
        return np.expm1(-force * np.maximum(left - times, 0.0)) / np.expm1(-force * left)

    def _within(self, edges: np.ndarray, shares: np.ndarray) -> np.ndarray:
        ends = self.held(edges)
        return ends[:, 1:, None] - np.diff(ends)[:, :, None] * (1 - shares)


def even_steps(horizon: Any, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """The ends of `periods` even steps to the last horizon, each horizon among them; and the horizons."""
    horizons = np.unique(as_floats(np.atleast_1d(horizon), "horizon"))
    if len(horizons) == 0 or horizons[0] <= 0 or np.isinf(horizons[-1]):
        raise InputError(f"horizon must be one or more positive, finite times, not [{listing(horizons)}].")
    even = np.linspace(0, horizons[-1], check_integer(periods, "periods", most=1000) + 1)[1:]
    return with_times(horizons, even), horizons


def with_times(times: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Increasing `times`, and those of `more` that lie between 0 and the last and are not close to one."""
    more = more[(more > 0) & (more < times[-1])]
    return np.union1d(times, more[~np.isclose(more[:, None], times, rtol=1e-9, atol=0).any(axis=1)])


def _exposures(exposure: Any, times: np.ndarray, names: int) -> np.ndarray:
    if callable(exposure):
        owed = np.asarray(exposure(times), float)
        if owed.shape not in ((len(times),), (names, len(times))):
            raise InputError(
                f"exposure(times) gave shape {owed.shape}. Give one row of {len(times)} values for each name."
            )
        owed = np.broadcast_to(owed, (names, len(times)))
    else:
        owed = as_floats(exposure, "exposure", names)[:, None]
    bad = ~np.all(np.isfinite(owed) & (owed >= 0), axis=1)
    refuse_rows(bad, "exposure is negative or not finite", "Give an amount of 0 or more.", owed.min(axis=1))
    return owed
