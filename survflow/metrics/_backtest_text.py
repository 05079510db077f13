"""A back-test's tables as text for reading, in the terminal and on a page alike."""

import numpy as np
import pandas as pd

SCORE_TITLES = {"auc": "AUC", "log_loss": "Log loss", "brier": "Brier score"}


def counts_text(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """A table of counts, with what else it holds of the AUC, the stability and the tests by grade."""
    rows = list(table.itertuples())
    outside, many = table["p_value"] < 1 - level, table["observed"] > table["expected"]
    columns = {
        str(table.index.name).title(): list(table.index.astype(str)),
        "At risk": [f"{row.at_risk:,.0f}" for row in rows],
        "Observed": [f"{row.observed:,.0f}" for row in rows],
        "Expected": [f"{row.expected:,.1f}" for row in rows],
        f"{100 * level:g}% range": [f"{row.lower:,.0f} to {row.upper:,.0f}" for row in rows],
        "Outside": list(np.where(outside, np.where(many, "too many", "too few"), "")),
    }
    for name, title in (("auc", "AUC"), ("stability", "Stability")):
        if name in table:
            columns[title] = ["" if np.isnan(value) else f"{value:.3f}" for value in table[name]]
    for name, title in (("binomial_p", "Binomial p"), ("jeffreys_p", "Jeffreys p")):
        if name in table:
            columns[title] = ["<0.001" if value < 0.001 else f"{value:.3f}" for value in table[name]]
    if "fitted_until" in table:
        columns["Fitted until"] = list(table["fitted_until"].astype(str))
    return pd.DataFrame(columns)


def moves_text(moves: pd.DataFrame, level: float) -> pd.DataFrame:
    """Each move's counts, and its rate in a period as observed, in the model and in the matrix."""
    text = counts_text(moves.set_axis(pd.Index([f"{a} → {b}" for a, b in moves.index], name="move")), level)
    rates = {"Rate": "observed", "Model": "expected", "Matrix": "challenger_expected"}
    return text.assign(
        **{title: [f"{rate:.2%}" for rate in moves[name] / moves["at_risk"]] for title, name in rates.items()}
    )


def scores_text(scores: pd.DataFrame) -> pd.DataFrame:
    def text(value: float, digits: int, sign: str = "") -> str:
        return "" if np.isnan(value) else f"{value:{sign}.{digits}f}"

    rows = []
    for row in scores.itertuples():
        width = row.gap_upper - row.gap_lower  # shown to two digits
        digits = int(np.clip(1 - np.floor(np.log10(width)), 3, 9)) if width > 0 else 6
        gap, lower, upper = (text(value, digits, "+") for value in (row.gap, row.gap_lower, row.gap_upper))
        difference = gap and f"{gap} ({lower} to {upper})"
        rows.append(
            (SCORE_TITLES[row.Index], text(row.model, digits), text(row.challenger, digits), difference)
        )
    return pd.DataFrame(rows, columns=["Score", "Model", "Challenger", "Model minus challenger"])
