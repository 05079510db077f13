"""What to predict or draw for a table. Nothing heavy is imported, so that help is instant."""

from pathlib import Path
from typing import Annotated, Literal

import pydantic

from survflow._errors import InputError, option

Time = Annotated[float, pydantic.Field(ge=0)]
Probability = Annotated[float, pydantic.Field(gt=0, lt=1)]


# The docstrings are the command line's help.
class AgeFields(
    pydantic.BaseModel,
    extra="forbid",
    use_attribute_docstrings=True,
    coerce_numbers_to_str=True,
    defer_build=True,
):
    """Rows that have already survived for a time"""

    age: str | None = None
    """The column of times survived, or 0. The output's times count from there. A fit to a panel knows it."""
    today: Annotated[str, pydantic.BeforeValidator(str)] | None = None
    """For a model fitted on a panel, the rows' date. By default, each row's own."""
    history: Path | None = None
    """For such a model, a newer macro table than the one that it holds."""


class RowFields(AgeFields):
    """What each row of the table stands for."""

    id: tuple[str, ...] = ()
    """Columns to carry through to the output, unchanged."""
    state: str | None = None
    """For a model of states, the column of today's states, or one for all. Each row is then a subject."""
    path: str | None = None
    """For covariates that change: the column of times from which each row holds. One --id is one path."""
    path_clock: Literal["age", "today"] | None = None
    """What the --path times count from: the model's time 0, as --age does (the default), or today."""

    def refuse(self, names: list[str], reason: str, remedy: str = "Leave it out.") -> None:
        """Raise if any of these was given, since it would be ignored."""
        for name in sorted(self.model_fields_set.intersection(names)):
            raise InputError(f"{option(name)} has no use {reason}. {remedy}")


class PredictFields(RowFields):
    """The columns to predict."""

    times: tuple[Time, ...] = ()
    """The times at which to give the curves. By default, a few round ones within the follow-up."""
    quantiles: tuple[Probability, ...] = ()
    """Probabilities whose quantiles to give, besides the median."""
    median: bool = True
    """Give the median. Without it, quantiles and means, a flow solves only the times asked for."""
    mean: tuple[Time, ...] = ()
    """Horizons up to which to give the mean time; inf for the whole mean."""
    band: Probability | None = None
    """Add credible bands of this level, such as 0.95, around the curves."""
    incidence: tuple[str, ...] = ()
    """For a model of states, those whose first passage to give. By default, any that is called default."""


class SampleFields(RowFields):
    """The draws."""

    n: int = pydantic.Field(100, gt=0, le=100_000_000)
    """Draws for each row, up to 100 million."""
    seed: pydantic.NonNegativeInt = 0
    """The seed of the draws."""
    horizon: pydantic.PositiveFloat | None = None
    """Censor the draws at this time, and add the column `event`. A model of states needs it."""
