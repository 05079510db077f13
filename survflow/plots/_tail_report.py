"""The page that `survflow tail` writes."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survflow.extremes import ConditionalTail, GPDFit
from survflow.plots._page import Page
from survflow.plots._tails import hill, leaf_qq, mean_excess, tail_index, tail_qq

_MOST_LEAVES = 12


def tail_page(
    title: str, source: str, y: np.ndarray, weights: np.ndarray | None, fit: GPDFit, tables: Mapping[str, Any]
) -> Page:
    page = Page(title, source)
    page.facts(
        {
            "Threshold": fit.threshold,
            "Excesses": fit.excesses,
            "Of them censored": fit.censored,
            "Shape": fit.shape,
        }
    )
    for caption, table in tables.items():
        page.table(table, caption)
    page.section("Threshold and fit")
    straight = "A Pareto tail is a straight line, which rises if it is heavy."
    capped = "With censoring, both means stop at the largest value, and so bend down toward it."
    figures = [
        (
            hill,
            fit.threshold,
            "Hill plot. A heavy tail is flat up to the threshold; a light one keeps rising.",
        ),
        (mean_excess, fit, f"Mean excess. {capped if fit.censored else straight}"),
        (tail_qq, fit, "The uncensored values above the threshold. A good fit follows the line."),
    ]
    for plot, argument, caption in figures if fit.threshold > 0 else figures[1:]:
        page.figure(functools.partial(_on, plot, y, argument, sample_weight=weights), caption)
    return page


def add_curve(page: Page, model: ConditionalTail, grid: pd.DataFrame) -> None:
    caption = f"Kernel Hill estimate, with a bandwidth of {model.bandwidth_:.2g} standard deviations."
    page.figure(functools.partial(_on, tail_index, model, grid), caption)


def add_leaves(page: Page, tree: Any, X: pd.DataFrame, y: np.ndarray, weights: np.ndarray | None) -> None:
    page.section("Pareto tree")
    leaves = tree.leaf_table()
    table = leaves.reset_index().rename(columns=lambda name: name.replace("_", " "))
    page.table(table.iloc[:, :6], "The fit to the excesses in each leaf.", digits=3)
    page.table(table.iloc[:, [0, *range(6, table.shape[1])]], "The median and mean excess.", digits=3)
    for leaf in sorted(leaves.nlargest(_MOST_LEAVES, "rows").index) if len(leaves) > 1 else ():
        caption = (
            f"{leaves['rule'][leaf]}: {leaves['rows'][leaf]} excesses, shape {leaves['shape'][leaf]:.2f}."
        )
        page.figure(functools.partial(_on, leaf_qq, tree, X, y, leaf, sample_weight=weights), caption)


def _on(plot: Any, *arguments: Any, **settings: Any) -> None:
    """`Page.figure` passes the axes last, and the plots take them by name."""
    plot(*arguments[:-1], ax=arguments[-1], **settings)
