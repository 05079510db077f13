"""Joint paths of the economy, learned from its history."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from survflow._errors import InputError, listing, warn
from survflow.data import Seed, Table, as_floats, as_seed, check_choice, check_integer
from survflow.runtime import row_slices
from survflow.scenarios._history import History
from survflow.scenarios._paths import ScenarioPaths, shared_series
from survflow.scenarios._transforms import KINDS, Transform
from survflow.scenarios._var import Autoregression
from survflow.storage import FilePath, save_model, saveable

MOST_SERIES, MOST_PERIODS, MOST_VALUES, MOST_CONDITIONS = 50, 600, 10**8, 1000
_MOST_FITS = 500  # draws from the posterior, which the paths then share
_BLOCK_CELLS = 1 << 22
_MOST_STRAIN = 1e5  # in squared standard deviations: a pandemic's month takes a few thousand
_FARTHEST = 20.0  # in standard deviations of the history: a condition beyond it is in another unit


@saveable("scenarios.ScenarioGenerator")
class ScenarioGenerator(BaseEstimator):
    """Sample futures of the economy that move together as its history did. There is nothing to tune.

    It is a Bayesian vector autoregression with fat tails and changing volatility. The uncertainty of its
    parameters is in the paths.

    Args:
        columns: The series to use. By default, every column of numbers.
        transforms: The scale of some series, where the one chosen does not suit: "growth" for an index, "log"
            for what stays positive, "floor" for a rate that may touch 0, or "level".
        random_state: The seed of the fit, which draws only the early shocks of series that start late.

    Attributes:
        transforms_: The scale of each series, in words.

    Example:
        >>> generator = sf.risk.ScenarioGenerator(random_state=0).fit("history.csv")
        >>> paths = generator.sample(1000, 12, given={"Unemployment rate": [5, 7, 9]})
    """

    def __init__(
        self,
        columns: Sequence[str] | None = None,
        *,
        transforms: Mapping[str, str] | None = None,
        random_state: Seed = None,
    ) -> None:
        self.columns = columns
        self.transforms = transforms
        self.random_state = random_state

    def fit(
        self,
        history: FilePath | pd.DataFrame | Table,
        *,
        until: str | None = None,
        date_format: str | None = None,
    ) -> ScenarioGenerator:
        """Learn from a dated table.

        Args:
            history: A file or a DataFrame with a row for each month, quarter or year, up to today. The dates
                are in a column named "Date", or in the index. A series may start late.
            until: The last period to use, such as "2019Q4".
            date_format: How dates are written, where the file does not tell.

        Returns:
            The fitted generator.
        """
        past = History.read(history, self.columns, date_format, until)
        past = past.without_markers() if self.columns is None else past
        if len(past.columns) > MOST_SERIES:
            raise InputError(
                f"The history has {len(past.columns)} series; the limit is {MOST_SERIES}. Choose some."
            )
        past = past.checked()
        kinds = {past.position(name): kind for name, kind in (self.transforms or {}).items()}
        for kind in kinds.values():
            check_choice(kind, "A transform", KINDS)
        scales = [
            Transform.choose(name, values[np.isfinite(values)], past.periods_a_year, kinds.get(place))
            for place, (name, values) in enumerate(zip(past.columns, past.values.T, strict=True))
        ]
        scaled = np.column_stack(
            [scale.forward(own) for scale, own in zip(scales, past.values.T, strict=True)]
        )
        grows = np.array([scale.kind == "growth" for scale in scales])
        modelled = np.where(grows, np.diff(scaled, axis=0), scaled[1:]) if grows.any() else scaled
        centres, spreads = np.nanmean(modelled, axis=0), np.maximum(np.nanstd(modelled, axis=0), 1e-12)
        lags = {1: 2, 4: 4, 12: 6}[past.periods_a_year]
        generator = np.random.default_rng(as_seed(self.random_state))
        self.autoregression_ = Autoregression.fit((modelled - centres) / spreads, lags, generator)
        self.history_, self.scales_, self.centres_, self.spreads_ = past, scales, centres, spreads
        self.transforms_ = dict(zip(past.columns, map(str, scales), strict=True))
        return self

    def sample(
        self,
        n: int,
        periods: int,
        *,
        given: Mapping[str, ArrayLike] | FilePath | pd.DataFrame | Table | None = None,
        seed: Seed = 0,
    ) -> ScenarioPaths:
        """Draw paths from the end of the history.

        Args:
            n: The number of paths.
            periods: Their length, in the history's periods.
            given: Values that every path must take; the rest is drawn to fit them. Either each series' values
                from the first period on, with None where it is free, or a dated table.
            seed: A whole number or a NumPy generator. None draws afresh.

        Returns:
            The paths.
        """
        check_is_fitted(self)
        n, periods, count = check_integer(n, "n"), check_integer(periods, "periods"), len(self.scales_)
        if periods > MOST_PERIODS or n * periods * count > MOST_VALUES:
            raise InputError(
                f"{n} paths of {periods} periods and {count} series pass the limits of {MOST_PERIODS} "
                f"periods and {MOST_VALUES:,} values. Draw fewer, or shorter ones."
            )
        fixed = self._given(given, periods)
        sums, wanted = self._conditions(fixed)
        model, generator = self.autoregression_, np.random.default_rng(as_seed(seed))
        fits, values = model.draw_coefficients(min(n, _MOST_FITS), generator), np.empty((n, periods, count))
        cells = periods * count * (len(sums) + 1) + fits[0].size
        for rows in row_slices(n, _BLOCK_CELLS // cells):
            own = fits[np.arange(rows.start, rows.stop) % len(fits)]
            errors, scales = model.draw_errors(len(own), periods, self.history_.periods_a_year, generator)
            if len(sums):
                errors, strain = model.conditioned(own, errors, scales, sums, wanted)
                self._refuse_conflicts(fixed, strain)
            modelled = model.run(own, errors) * self.spreads_ + self.centres_
            for series, scale in enumerate(self.scales_):
                scaled = modelled[..., series]
                if scale.kind == "growth":
                    scaled = np.log(self.history_.values[-1, series]) + np.cumsum(scaled, axis=1)
                values[rows, :, series] = scale.backward(scaled)
        values[:, np.isfinite(fixed)] = fixed[np.isfinite(fixed)]  # to the last digit
        return ScenarioPaths(values, self.history_)

    def save(self, path: FilePath) -> None:
        """Write the generator, with its history, to the file `path`, which `survflow.load` opens."""
        check_is_fitted(self)
        save_model(self, path)

    def _given(
        self, given: Mapping[str, ArrayLike] | FilePath | pd.DataFrame | Table | None, periods: int
    ) -> np.ndarray:
        """(periods, series), with NaN where a path is free."""
        history = self.history_
        fixed = np.full((periods, len(history.columns)), np.nan)
        if isinstance(given, Mapping):
            for name, values in given.items():
                own = self._given_values(name, np.atleast_1d(np.array(values, object)))
                if len(own) > periods:
                    raise InputError(
                        f"{name!r} is given for {len(own)} periods, but the paths have {periods}. Add more."
                    )
                fixed[: len(own), history.position(name)] = own
        elif given is not None:
            table = shared_series(given, history)
            if len(table) > periods:
                warn(
                    f"The given table runs for {len(table)} periods, and only the paths' {periods} are used."
                )
            fixed[: len(table)] = table[:periods]
        return fixed

    def _given_values(self, name: str, cells: np.ndarray) -> np.ndarray:
        """A value written as "5.6%" is put on its series' scale."""
        history, place = self.history_, self.history_.position(name)
        signed = np.array([isinstance(cell, str) and cell.endswith("%") for cell in cells], bool)
        cells[signed] = [cell[:-1] for cell in cells[signed]]
        values = as_floats(cells, f"given {name!r}", missing=True)
        in_shares = (
            history.columns[place] in history.percent or np.nanmax(np.abs(history.values[:, place])) <= 1
        )
        return np.where(signed & in_shares, values / 100, values)

    def _refuse_conflicts(self, fixed: np.ndarray, strain: np.ndarray) -> None:
        if (worst := np.median(np.abs(strain), axis=0)).max() > _MOST_STRAIN:
            series = np.argwhere(~np.isnan(fixed))[worst > worst.max() / 100, 1]
            raise InputError(
                f"The given values of {listing(np.array(self.history_.columns)[np.unique(series)])} "
                "cannot all be met: in the history, one follows from the others. Give fewer of them."
            )

    def _conditions(self, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each given value as a weighted sum of the modelled, standardised series, and what it must equal."""
        cells, history = np.argwhere(~np.isnan(fixed)), self.history_
        if len(cells) > MOST_CONDITIONS:
            raise InputError(f"{len(cells)} values are given; the limit is {MOST_CONDITIONS}. Give fewer.")
        sums, wanted = np.zeros((len(cells), *fixed.shape)), np.empty(len(cells))
        for place, (period, series) in enumerate(cells):
            scale, value, past = self.scales_[series], fixed[period, series], history.values[:, series]
            grows = scale.kind == "growth"
            sums[place, 0 if grows else period : period + 1, series] = 1
            terms, start = (period + 1, np.log(past[-1])) if grows else (1, 0.0)
            with np.errstate(all="ignore"):
                wanted[place] = (
                    scale.forward(value) - start - terms * self.centres_[series]
                ) / self.spreads_[series]
            # On a logarithmic scale, even a value in another unit would seem near.
            far = scale.kind in ("log", "growth") and not np.nanmin(past) / 20 < value < 10 * np.nanmax(past)
            if far or not abs(wanted[place]) < _FARTHEST * terms**0.5:
                below = f", and its paths stay above {scale.least:.3g}" if value <= scale.least else ""
                raise InputError(
                    f"{history.columns[series]!r} cannot be {value:g} in "
                    f"{history.labels(np.array([period + 1]))[0]}: its history runs from {np.nanmin(past):g} "
                    f"to {np.nanmax(past):g}{below}. Check the unit, or "
                    'fit with "level" as its transform.'
                )
        return sums, wanted
