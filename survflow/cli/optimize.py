"""Choose the portfolio of least expected shortfall from a book.

A loan's net loss is its default loss up to the horizon, less its income.
"""

from __future__ import annotations

import pydantic

import survflow as sf
from survflow._errors import InputError
from survflow.cli._book import BookFile, DrawOptions, reconciliation_text
from survflow.cli._options import Probability, TablePath
from survflow.cli._output import Result, format_table, format_value, say

_MOST_CELLS = 100_000_000


class Options(DrawOptions):
    price: str
    """The column of what each whole loan counts toward the budget."""
    income: str | None = None
    """The column of what each whole loan earns up to the horizon. By default its price, as a premium is."""
    budget: pydantic.PositiveFloat
    """The sum of price x weight over the portfolio."""
    horizon: pydantic.PositiveFloat
    """The time, counted from today in the model's unit, up to which losses are summed."""
    level: Probability = 0.95
    """The level of the expected shortfall."""
    minimum_ticket: pydantic.NonNegativeFloat | None = None
    """Hold at least this much of a loan, in the unit of the budget, or none of it."""
    position_cap: pydantic.NonNegativeFloat | None = None
    """The most to hold of one loan."""
    segment_cap: pydantic.NonNegativeFloat | None = None
    """The most to hold of any one --segment."""
    segment_caps: dict[str, pydantic.NonNegativeFloat] = pydantic.Field(default_factory=dict)
    """The most to hold of a named segment, in place of --segment-cap."""
    n: pydantic.PositiveInt = 10_000
    """The number of draws that choose the portfolio, and of the fresh ones that judge it."""
    time_limit: pydantic.PositiveFloat = 300.0
    """Seconds after which the best portfolio found is taken."""
    out: TablePath | None = None
    """The table of weights. By default, CSV on stdout."""


def run(options: Options) -> Result:
    import numpy as np
    import pandas as pd

    from survflow.risk import baseline_structure, draw_losses, flag_extrapolation, labels, pools

    file = BookFile.open(options)
    model, table = file.model, file.table
    with file.book() as book, table.located(prices=options.price):
        if len(table) * options.n > _MOST_CELLS:
            raise InputError(
                f"{len(table):,} loans x {options.n:,} draws is over the limit of {_MOST_CELLS:,} losses. "
                "Lower --n, or give fewer loans."
            )
        say(reconciliation_text(book))
        prices, income = table.numbers(options.price), table.numbers(options.income or options.price)
        segments = None if options.segment is None else labels(book, "segment")
        caps = options.segment_caps
        if options.segment_cap is not None:
            caps = dict.fromkeys([""] if segments is None else segments, options.segment_cap) | caps
        structures = [baseline_structure(model, book, options.horizon, options.periods)]
        flag_extrapolation(structures)
        pool = next(pools(book, structures, with_annual=False))
        losses = draw_losses(pool, 2 * options.n, options.seed).name_losses()
        losses -= income
        portfolio = sf.risk.minimize_shortfall(
            losses[: options.n],
            prices,
            options.budget,
            options.level,
            segment=segments if caps else None,
            segment_cap=caps or None,
            fresh=losses[options.n :],
            **options.model_dump(include={"minimum_ticket", "position_cap", "time_limit"}),
        )
    holdings = pd.DataFrame(
        {"name": np.asarray(book.id)} | ({} if segments is None else {"segment": segments})
    )
    holdings = holdings.assign(weight=portfolio.weights, amount=portfolio.weights * prices)
    summary = {key: value for key, value in vars(portfolio).items() if key != "weights"}
    summary |= {"level": options.level, "names": len(table), "held": int((portfolio.weights > 0).sum())}
    low, high = map(format_value, summary["fresh_interval"])
    text = (
        f"The portfolio holds {summary['held']:,} of {len(table):,} loans, with an expected net loss of "
        f"{format_value(portfolio.expected_loss)}.\nIts expected shortfall at {100 * options.level:g}% is "
        f"{format_value(portfolio.fresh_shortfall)} ({low} to {high}) on fresh draws, and "
        f"{format_value(portfolio.shortfall)} on those that chose it."
    )
    if segments is not None:
        summary["segments"] = holdings.groupby("segment", as_index=False)["amount"].sum()
        text += f"\n\n{format_table(summary['segments'])}"
    return Result(summary, text, holdings)
