"""A small loan-month panel on a simulated economy, with each row's true chance of default."""

import dataclasses

import numpy as np
import pandas as pd

import survflow as sf

MONTHS = pd.period_range("2019-01", "2021-12", freq="M")


def economy():
    quarters = pd.period_range("2018Q1", "2021Q4", freq="Q")
    rates = 5 + 2 * np.sin(np.arange(len(quarters)) / 2)
    return pd.DataFrame({"Scenario Name": "Actual", "Date": quarters.astype(str), "Unemployment rate": rates})


def hazard(rows, scale=1.0):
    return scale * 0.008 * np.exp(0.7 * rows["x"].to_numpy() + 0.2 * (rows["unemployment"].to_numpy() - 5))


def loan_months(loans=600, seed=0, prepayment=0.0):
    rng = np.random.default_rng(seed)
    opened, x = rng.integers(-6, len(MONTHS) - 2, loans), rng.normal(size=loans)
    loan, month = np.nonzero(np.arange(len(MONTHS)) > opened[:, None])
    rows = pd.DataFrame({"loan": loan, "x": x[loan], "age": month - opened[loan]})
    rows["date"] = MONTHS.strftime("%Y-%m-%d").to_numpy()[month]
    rows["opened"] = (np.datetime64("2019-01") + opened + np.timedelta64(14, "D")).astype(str)[loan]
    rows["unemployment"] = economy()["Unemployment rate"].to_numpy()[4 + month // 3]
    total = hazard(rows) + prepayment
    rows["truth"], draw = hazard(rows) / total * -np.expm1(-total), rng.random(len(rows))
    rows["status"] = np.select(
        [draw < rows.truth, draw < -np.expm1(-total)], ["default", "prepaid"], "current"
    )
    ended = rows.status != "current"
    rows = rows[ended.groupby(rows.loan).cumsum() - ended == 0].reset_index(drop=True)
    return rows.assign(default=(rows.status == "default").astype(int))


def outcome_of(rows):
    return sf.outcome(rows.age, rows.default, entry=rows.age - 1, subject=rows.loan)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Constant(sf.Distribution):
    rates: np.ndarray

    def __len__(self):
        return len(self.rates)

    @property
    def follow_up(self):
        return np.full(len(self), np.inf)

    def _take(self, rows):
        return Constant(self.rates[rows])

    def _cumulative_hazard(self, times):
        return self.rates[:, None] * times

    def _log_hazard(self, times):
        return np.log(self.rates[:, None]) + np.zeros(times.shape)


class Truth:
    """The model that made the panel, with its hazard multiplied by `scale`."""

    def __init__(self, scale=1.0):
        self.scale = scale

    def predict_distribution(self, X):
        return Constant(hazard(X, self.scale))
