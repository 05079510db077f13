"""What `stress` and `ecl` share: scenarios from TOML files, from dated tables and from flags."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import pydantic

from survflow._errors import InputError
from survflow.cli._book import BookOptions
from survflow.cli._flags import explain, read_config
from survflow.cli._output import say
from survflow.cli._section import toml_value
from survflow.storage import as_path

if TYPE_CHECKING:
    from survflow.core import SurvivalModel
    from survflow.data import Table
    from survflow.risk import Scenario

_TABLE_SUFFIXES = (".csv", ".tsv", ".gz", ".parquet", ".xlsx", ".xlsm", ".xls", ".ods")
# Settings of only `stress` or only `ecl`, which a file that serves both may hold.
_OF_ONE_COMMAND = (
    *("horizons", "levels", "tranches", "n", "seed", "periods", "importance", "loans_per_path"),
    *("reverse", "reverse_loss", "reverse_quantile"),
    *("horizon", "origination_pd", "origination_lifetime_pd", "pd_ratio", "pd_increase", "cecl"),
)


class ScenarioOptions(BookOptions):
    """Scenarios"""

    scenarios: tuple[Path, ...] = ()
    """Dated tables, the paths that `scenarios` writes, or TOML files of [[scenario]] tables."""
    scenario: Any = None
    """One scenario or a list of them, in TOML, such as '{name = "worse", hazard = 2}'."""
    columns: dict[str, Any] = pydantic.Field(default_factory=dict)
    """What a table's column drives, as in "Unemployment rate=unemployment" or 'HPI={growth="price"}'."""
    baseline: str | None = None
    """The scenario that the others are compared with. By default, a table's that has baseline in its name."""
    weights: dict[str, Annotated[float, pydantic.Field(ge=0, le=1)]] = pydantic.Field(default_factory=dict)
    """A scenario's probability, by its name."""
    reversion_years: pydantic.NonNegativeFloat = 2
    """The years after a table's end over which the economy goes back to its long run; inf for never."""
    date_format: str | None = None
    """How the tables' dates are written, such as %d/%m/%Y, where the file does not tell."""

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _add_scenario_files(cls, values: Any, check: Any) -> Any:
        """The options in a TOML file count as if they were flags, unless those are given too."""
        if isinstance(values.get("scenario"), str):
            values = values | {"scenario": toml_value(values["scenario"])}
        paths, listed = _paths(values.get("scenarios")), []
        filed: dict[str, Any] = {}
        sources: dict[str | int, Any] = {}
        for path in paths:  # a file may name further files, which join the list
            if (config := _config_in(path)) is not None:
                paths += [more for more in _paths(config.get("scenarios")) if more not in paths]
                listed.append(config.get("scenario"))
                filed |= config | _merged(filed, config)
                sources |= dict.fromkeys(config, path)
        parts = [part for part in (*listed, values.get("scenario")) if part is not None]
        joined = [item for part in parts for item in (part if isinstance(part, list) else [part])]
        given = filed | values | _merged(filed, values) | {"scenario": joined, "scenarios": paths}
        if aside := [key for key in given if key in _OF_ONE_COMMAND and key not in cls.model_fields]:
            say(f"Left aside, as this command has no use for them: {', '.join(aside)}.")
        try:
            return check({key: value for key, value in given.items() if key not in aside})
        except pydantic.ValidationError as error:
            for problem in error.errors():
                if problem["loc"] and (key := problem["loc"][0]) in filed.keys() - values.keys():
                    raise InputError(explain(error, cls, sources[key], set(values))) from None
            raise

    def dated_tables(self) -> list[Path]:
        return [path for path in self.scenarios if _config_in(path) is None]

    def all_scenarios(self, model: SurvivalModel, book_month: int | None) -> list[Scenario]:
        """Those of the tables, and then the others. `book_month` is the book's date, if that is known."""
        from survflow.risk import marked, scenarios_as_given

        tables = self.dated_tables()
        if not tables and (self.columns or self.date_format):
            raise InputError(
                "--columns and --date-format describe dated tables. Name those with --scenarios."
            )
        scenarios = self._in_tables(tables, model, book_month) if tables else []
        scenarios += scenarios_as_given(self.scenario)
        if "baseline" in self.weights and all(each.name.casefold() != "baseline" for each in scenarios):
            scenarios += scenarios_as_given({"name": "baseline"})
        return marked(scenarios, self.baseline, self.weights)

    def _in_tables(self, paths: list[Path], model: SurvivalModel, book_month: int | None) -> list[Scenario]:
        from survflow.io import open_table
        from survflow.risk import scenarios_in_tables

        def scenarios(read: Callable[[Path], Table]) -> list[Scenario]:
            settings = self.open_history(), self.today, self.date_format, self.reversion_years, book_month
            return scenarios_in_tables([read(path) for path in paths], self.columns, model, *settings)

        # The flags for reading describe the book's file, and these only if they cannot do without.
        if self.describes_file():
            with contextlib.suppress(InputError):
                return scenarios(open_table)
        return scenarios(self.read)


def _merged(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """The settings that are tables in both, joined, so that neither loses a column or a weight."""
    both = [
        key
        for key in ("columns", "weights")
        if all(isinstance(each.get(key), dict) for each in (first, second))
    ]
    return {key: first[key] | second[key] for key in both}


def _paths(given: object) -> list[Any]:
    if not isinstance(given, list | tuple):
        return [] if given is None else [given]
    # A flag's list was split at its commas, but one file may have some in its name.
    whole = (comma.join(map(str, given)) for comma in (",", ", "))
    with contextlib.suppress(OSError):
        return next(([path] for path in whole if as_path(path).is_file()), list(given))
    return list(given)


def _config_in(path: object) -> dict[str, Any] | None:
    """The options in a TOML file, or None for a table."""
    if not isinstance(path, str | Path) or (suffix := Path(path).suffix.lower()) in _TABLE_SUFFIXES:
        return None
    try:
        return read_config(path)
    except InputError:
        if suffix not in (".txt", ".dat", "") or not as_path(path).is_file():
            raise
        return None
