"""The table of a linear model's coefficients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special


class Summary(pd.DataFrame):
    """A DataFrame with a row for each coefficient, which prints the tests of the whole model beneath it."""

    @property
    def tests(self) -> pd.DataFrame:
        """`statistic`, `df` and `p_value` of each test that every coefficient is 0."""
        return chi_square_table(self.attrs.get("tests", {}))

    @property
    def terms(self) -> pd.DataFrame:
        """The Wald test that all of a term's coefficients are 0, such as those of a spline or of a label."""
        tests = self.attrs.get("terms", {})
        table = chi_square_table(tests)
        if any(isinstance(name, tuple) for name in tests):
            return table.set_axis(pd.MultiIndex.from_tuples(tests, names=["cause", "term"]))
        return table.rename_axis("term")

    @property
    def notes(self) -> list[str]:
        """What is printed beneath the table."""
        tests = [
            f"{name[0].upper()}{name[1:]} test: {statistic:.4g} on {df:.4g} df, p = {p_value:.3g}."
            for name, statistic, df, p_value in self.tests.itertuples()
        ]
        terms = [
            f"Wald test of {name if isinstance(name, str) else f'{name[1]} for {name[0]}'}: "
            f"{statistic:.4g} on {df} df, p = {p_value:.3g}."
            for name, statistic, df, p_value in self.terms.itertuples()
            if df > 1
        ]
        return [*terms, *tests, *self.attrs.get("notes", [])]

    def __repr__(self) -> str:
        return "\n".join([self.to_string(float_format="{:.4g}".format, max_rows=200), *self.notes])

    def _repr_html_(self) -> str:
        import html

        table = self.to_html(float_format="{:.4g}".format, max_rows=200)
        return table + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)


def chi_square_table(tests: Mapping[Any, Any]) -> pd.DataFrame:
    """From each test's name to its statistic and degrees of freedom. With none of those, p is 1."""
    table = pd.DataFrame(list(tests.values()), list(tests), ["statistic", "df"])
    statistic, df = table.to_numpy(float).T
    return table.assign(p_value=np.where(df > 0, special.chdtrc(df, statistic), 1.0))


def ratio_columns(log_ratios: np.ndarray, errors: np.ndarray, level: float) -> dict[str, np.ndarray]:
    margin = special.ndtri(0.5 + level / 2) * errors
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp([log_ratios, log_ratios - margin, log_ratios + margin])
    return {"hazard_ratio": ratio, "lower": lower, "upper": upper}


def quadratic_form(vector: np.ndarray, matrix: np.ndarray) -> tuple[float, int]:
    """vector' inverse(matrix) vector over the directions in which the matrix is not 0, and their number."""
    units = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    sizes, directions = np.linalg.eigh(matrix / np.outer(units, units))
    varies = sizes > 1e-10
    return float(np.sum((vector / units @ directions[:, varies]) ** 2 / sizes[varies])), int(varies.sum())
