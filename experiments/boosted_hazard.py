"""The peer on large tables: LightGBM on one row for each subject and period, with the period as a feature."""

import lightgbm
import numpy as np
import pandas as pd

SETTINGS = {
    "objective": "binary",
    "learning_rate": 0.05,
    "num_leaves": 63,
    "min_data_in_leaf": 200,
    "lambda_l2": 10.0,
    "feature_fraction": 0.6,
    "cat_smooth": 50.0,
    "cat_l2": 50.0,
    "force_col_wise": True,
    "num_threads": 1,
    "verbose": -1,
}


class BoostedHazard:
    """Periods end at quantiles of the event times. Within one, the hazard has Nelson-Aalen's shape.

    It stops early on a tenth of the covariate patterns, so that no row is held out from its own copy.
    """

    def __init__(self, periods=20, seed=0, **settings):
        self.periods, self.seed, self.settings = periods, seed, SETTINGS | settings

    def fit(self, X, y):
        time, event = y["time"], y["event"]
        self.levels = {name: X[name].dropna().unique() for name in X if X[name].dtype.kind not in "biuf"}
        self.jumps, deaths = np.unique(time[event], return_counts=True)
        self.clock = np.r_[0, np.cumsum(deaths / (len(time) - np.searchsorted(np.sort(time), self.jumps)))]
        ends = np.quantile(time[event], np.arange(1, self.periods + 1) / self.periods, method="lower")
        self.edges = np.unique(np.r_[0, self._on_clock(ends)])
        patterns = pd.factorize(pd.util.hash_pandas_object(X, index=False))[0]
        held = (np.random.default_rng(self.seed).random(patterns.max() + 1) < 0.1)[patterns]
        codes = self._codes(X)
        train = self._dataset(codes[~held], time[~held], event[~held], None)
        self.booster = lightgbm.train(
            self.settings | {"seed": self.seed},
            train,
            3000,
            [self._dataset(codes[held], time[held], event[held], train)],
            callbacks=[lightgbm.early_stopping(30, verbose=False)],
        )
        return self

    def survival(self, X, times):
        codes, periods = self._codes(X), np.arange(len(self.edges) - 1)
        log_odds = [
            self.booster.predict(np.c_[codes, np.full(len(X), period)], raw_score=True, num_threads=1)
            for period in periods
        ]
        rises = np.logaddexp(0, np.column_stack(log_odds) + self._offsets())
        return np.exp(-rises @ self._shares(times).T)

    def _dataset(self, codes, time, event, reference):
        """A period in which a subject is censored counts for the share of it that was seen."""
        shares = self._shares(time)
        row, period = np.nonzero(shares)
        ended = event[row] & (self._on_clock(time)[row] <= self.edges[period + 1])
        return lightgbm.Dataset(
            np.c_[codes[row], period.astype(np.float32)],
            ended,
            weight=np.where(ended, 1.0, shares[row, period]),
            init_score=self._offsets()[period],
            categorical_feature=list(range(len(self.levels))),
            reference=reference,
        )

    def _offsets(self):
        """Each period's log odds without covariates, from which the trees start."""
        return np.log(np.expm1(np.diff(self.edges)))

    def _on_clock(self, times):
        return self.clock[np.searchsorted(self.jumps, times, side="right")]

    def _shares(self, times):
        return np.clip((self._on_clock(times)[:, None] - self.edges[:-1]) / np.diff(self.edges), 0, 1)

    def _codes(self, X):
        """Levels first, by position. LightGBM takes -1 for a missing one."""
        levels = [pd.Index(known).get_indexer(X[name]) for name, known in self.levels.items()]
        return np.column_stack([*levels, X.drop(columns=list(self.levels))]).astype(np.float32)
