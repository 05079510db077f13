"""The back-test of a model of states: each move's expected count against the observed one."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from survflow._errors import ExtrapolationWarning, InputError, listing, quietly, recorded_warnings, warn
from survflow.data import Covariates, Outcome, PanelPaths, check_weights, model_facts, outcome, panel_record
from survflow.metrics._cohorts import periods_in_a_year
from survflow.metrics._counts import Counts, joint_p_value
from survflow.metrics._dependence import p_text
from survflow.metrics._expected import Expected
from survflow.metrics._fitting_error import DRAWS, FittingError
from survflow.metrics._groups import Groups
from survflow.metrics._in_sample import has_training_rows
from survflow.metrics._period_scores import Score, compare_scores
from survflow.multistate import MultiState, PanelForecasts, State, default_states, loss_states, named_default
from survflow.runtime import hash_data

_SAMPLED = 1024  # rows for each move, on which the fit's error is measured
_LEAST_CHANCE = 1e-7
_FAULTS = {
    "total": "in the total of a move",
    "period": "in a move's counts by period",
    "drift": "in a move's counts over runs of periods",
    "cohort": "in the twelve-month PD of the yearly cohorts",
}


@dataclasses.dataclass(frozen=True, repr=False)
class RollRates:
    """What `backtest` found of a `MultiState` model.

    Each table of counts has the columns at_risk, observed, expected, lower, upper and p_value.

    Attributes:
        passed: Whether `p_value` is at least 1 - `level`, on rows that the model did not learn from.
        p_value: Of the `tests` taken together.
        tests: The p-values, over all moves, under the keys total, period, drift and cohort.
        in_sample: Whether some of the rows are the model's own training rows.
        challenger_wins: Whether the roll-rate matrix of the training rows has a clearly better log loss.
        moves: The counts of each origin and destination, with the matrix's as challenger_expected.
        periods: The counts of each origin, destination and period.
        cohorts: The defaults within a year among the performing loans at each year's start, against their
            twelve-month PD. None if the rows cover less than a year, or no state is known to be default.
        vintages, grades: The counts of each move in those groups; None if none were given.
        scores: The log_loss and brier of the next state: model, challenger, and the model's score minus the
            challenger's as gap, gap_lower and gap_upper.
        level: The level of the intervals.
        notes: Sentences on how the test was made.
        warnings: Every warning given on the way.
        record: The model, its training data, the tested rows and the date of the run, as text by name.
    """

    passed: bool
    p_value: float
    tests: dict[str, float]
    in_sample: bool
    challenger_wins: bool
    moves: pd.DataFrame
    periods: pd.DataFrame
    cohorts: pd.DataFrame | None
    vintages: pd.DataFrame | None
    grades: pd.DataFrame | None
    scores: pd.DataFrame
    level: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    record: dict[str, str]

    def verdict(self) -> str:
        """The result in a few sentences."""
        if self.in_sample:
            result = "The back-test is in-sample, on the model's own training rows, and so cannot be passed"
        elif self.passed:
            result = f"The model passes the back-test ({p_text(self.p_value)})"
        else:
            worst = _FAULTS[min(self.tests, key=self.tests.__getitem__)]
            result = f"The model fails the back-test ({p_text(self.p_value)}), most clearly {worst}"
        outside = int(np.sum(self.moves["p_value"] < 1 - self.level))
        rival = " The challenger wins: the matrix forecasts clearly better than the model."
        return (
            f"{result}. The count is outside its {100 * self.level:g}% range for {outside} of "
            f"{len(self.moves)} moves.{rival * self.challenger_wins}"
        )

    def __repr__(self) -> str:
        return "\n".join([self.moves.round(3).to_string(), "", self.verdict(), *self.notes, *self.warnings])


def roll_rates(
    model: MultiState,
    X: Covariates | None,
    y: np.ndarray,
    groups: dict[str, Groups],
    cause: State | Sequence[State] | None,
    past: np.ndarray | None,
    sample_weight: np.ndarray | None,
    year: float | None,
    level: float,
) -> RollRates:
    """`groups` has each row's period, and any of its vintage, grade and run of periods (drift)."""
    parsed, periods, weights = Outcome.parse(y), groups["period"], check_weights(sample_weight, len(y))
    X = pd.DataFrame(index=range(len(y))) if X is None else X
    with recorded_warnings() as warned:
        frame = model.schema_.align(X)
        forecasts = PanelForecasts(
            model.transitions_, model.schema_, _with_past(model, y, past, periods), len(y)
        )
        lengths = parsed.time - parsed.entry
        if np.mean(np.abs(lengths / np.median(lengths) - 1) < 0.15) < 0.8:
            raise InputError("A back-test of states needs a row for each subject and period. Use read_panel.")
        chances = forecasts.move_chances(frame, np.arange(len(y)))[0]
        matrix = _matrix(model, float(np.median(lengths)))[forecasts.state]
        counts, method = _counts(model, forecasts, frame, chances, weights, groups)
        _warn_of_forecasts(model, forecasts, chances, parsed)
        notes = [method, "The challenger is the matrix of roll rates in the model's training rows."]
        tests: dict[str, float] = {
            name: joint_p_value({str(move): _p_value(one) for move, (one, _) in counts[name].items()})
            for name in ("total", "period", "drift")
            if name in counts
        }
        cohorts, in_a_year = None, periods_in_a_year(model, year, parsed, periods.labels)
        defaults = default_states(model, cause) if cause is not None or named_default(model) else None
        if defaults is not None and in_a_year and 1 < in_a_year <= len(periods.labels):
            paths = PanelPaths.of(frame, parsed.entry, parsed.time, parsed.subject, periods.codes)
            yearly, firsts = _cohorts(model, forecasts, paths, defaults, weights, in_a_year)
            cohorts = yearly.table(level).set_axis(periods.labels[firsts].rename("cohort"))
            tests["cohort"] = yearly.spread()[1]
        else:
            notes.append(
                "The twelve-month PD is not tested. That needs a year of dated periods, and the states of "
                "default as cause (--score-cause)."
            )
        if in_sample := has_training_rows(
            model, model.schema_, frame, y, model.event_hashes_, periods.labels
        ):
            warn(
                "The back-test is in-sample: the model was fitted on some of these rows. Fit it up to a "
                "cut-off and test the later periods."
            )
    tables = {name: _table(model, own, level) for name, own in counts.items()}
    moves = tables["total"].droplevel(-1)
    moves["challenger_expected"] = [
        weights @ (matrix[:, to] * (forecasts.state == origin)) for origin, to in counts["total"]
    ]
    weights = weights * np.isin(forecasts.state, model.transitions_.live)
    own, rival = (_scores(one, forecasts.entered, weights) for one in (chances, matrix))
    scores, p_value = compare_scores(own, rival, parsed.subject, level), joint_p_value(tests)
    tested = {
        "Tested periods": f"{periods.labels[0]} to {periods.labels[-1]}",
        "Tested data's SHA-256": hash_data(frame, y, None),
    }
    return RollRates(
        p_value >= 1 - level and not in_sample,
        p_value,
        tests,
        in_sample,
        bool(scores["gap_lower"]["log_loss"] > 0),
        moves,
        tables["period"],
        cohorts,
        tables.get("vintage"),
        tables.get("grade"),
        scores,
        level,
        tuple(notes),
        tuple(warned),
        model_facts(model) | tested,
    )


_ByMove = dict[tuple[int, int], tuple[Counts, pd.Index]]


def _with_past(model: MultiState, y: np.ndarray, past: np.ndarray | None, periods: Groups) -> np.ndarray:
    record = panel_record(model)
    if (
        past is None
        and not model.transitions_.markov
        and record
        and str(periods.labels[0]) != record.periods[0]
    ):
        raise InputError("The model reads each subject's earlier rows. Give them too, as past=panel.past.")
    if past is None or not len(past) or model.transitions_.markov:
        return y
    if "subject" not in (names := y.dtype.names or ()) or past.dtype.names != names:
        raise InputError(
            f"past must be an outcome with subjects, and with the fields of y: {listing(names)}."
        )
    return outcome(**{name: np.concatenate([past[name], y[name]]) for name in names})


def _matrix(model: MultiState, length: float) -> np.ndarray:
    return model.move_counts_ * length / np.maximum(model.exposures_, 1e-300)[:, None]


def _counts(
    model: MultiState,
    forecasts: PanelForecasts,
    X: pd.DataFrame,
    chances: np.ndarray,
    weights: np.ndarray,
    groups: dict[str, Groups],
) -> tuple[dict[str, _ByMove], str]:
    """For each way to group the rows, the counts of every move that is allowed or that happened."""
    possible, moved = model.transitions_.allowed.copy(), forecasts.entered >= 0
    possible[forecasts.state[moved], forecasts.entered[moved]] = True
    groups = groups | {"total": Groups(np.zeros(len(X), int), pd.Index(["total"]))}
    found: dict[str, _ByMove] = {name: {} for name in groups}
    method = ""
    for origin in np.intersect1d(forecasts.state, model.transitions_.live).tolist():
        rows, ends = np.flatnonzero(forecasts.state == origin), np.flatnonzero(possible[origin])
        errors = _errors(model, forecasts, X, rows, ends, (weights[:, None] * chances)[np.ix_(rows, ends)])
        method, own_chances = errors[0].method, chances[rows]
        # A move that training never saw may be rare and not impossible. Jeffreys' prior counts it a half.
        for place in np.flatnonzero(~model.transitions_.allowed[origin, ends]):
            own_chances[:, ends[place]] = 0.5 * forecasts.length[rows] / model.exposures_[origin]
            errors[place] = FittingError(np.zeros(1, int), _level_error(0.5), method)
        for name, group in groups.items():
            own = group.among(rows)
            for to, error in zip(ends.tolist(), errors, strict=True):
                expected = Expected(chance := own_chances[:, to], chance, chance * (1 - chance))
                events, moves = forecasts.entered[rows] == to, error.by_group(own.codes)
                found[name][origin, to] = (
                    Counts(own.codes, events, expected, weights[rows], moves),
                    own.labels,
                )
    if not method:
        raise InputError("No row is in a state that can be left, so there is nothing to test.")
    return found, method


def _errors(
    model: MultiState,
    forecasts: PanelForecasts,
    X: pd.DataFrame,
    rows: np.ndarray,
    ends: np.ndarray,
    expected: np.ndarray,
) -> list[FittingError]:
    """The fit's error in each move out of one state, whose `rows` expect (rows, ends) of them."""
    steps = (np.arange(_SAMPLED) + 0.5) / _SAMPLED
    samples = np.array([np.searchsorted(total, steps * total[-1]) for total in np.cumsum(expected, axis=0).T])
    distinct, places = np.unique(samples, return_inverse=True)
    try:
        with quietly():
            fits = forecasts.move_chances(X.iloc[rows[distinct]], rows[distinct], DRAWS)
    except InputError:  # the model has no posterior
        seen = np.maximum(model.move_counts_[forecasts.state[rows[0]], ends], 1)
        method = "The ranges allow for the error in the level of each move's hazard."
        return [FittingError(np.zeros(1, int), _level_error(count), method) for count in seen]
    logs = np.log(np.maximum(fits[:, places.reshape(samples.shape), ends[:, None]], 1e-300))
    moves = np.clip(logs[1:] - logs[0], -3, 3)
    method = f"The ranges allow for the error of the model's fit, from {DRAWS} plausible fits."
    moves = (moves - moves.mean(axis=0)).transpose(1, 2, 0)
    return [FittingError(sample, own, method) for sample, own in zip(samples, moves, strict=True)]


def _level_error(events: float) -> np.ndarray:
    return np.resize([-1.0, 1.0], (1, DRAWS)) / np.sqrt(max(events, 0.5))


def _cohorts(
    model: MultiState,
    forecasts: PanelForecasts,
    paths: PanelPaths,
    defaults: np.ndarray,
    weights: np.ndarray,
    year: int,
) -> tuple[Counts, np.ndarray]:
    """The first defaults of each year's performing loans, and the first period of each year."""
    losses = loss_states(model, defaults)
    performing = np.isin(forecasts.state, np.setdiff1d(model.transitions_.live, losses))
    members = np.flatnonzero(
        performing & (paths.period % year == 0) & (paths.period + year <= paths.period.max() + 1)
    )
    firsts, cohort = np.unique(paths.period[members], return_inverse=True)
    ahead = paths.ahead(members, year)
    defaulted = (ahead >= 0) & np.isin(forecasts.entered, losses)[ahead]
    followed = (ahead >= 0) & (np.cumsum(defaulted, axis=1) == defaulted)
    going = followed & ~defaulted & ~forecasts.ended[ahead]
    steps = np.diff(forecasts.passage(paths, members, year, losses), prepend=0.0)
    chance = np.zeros(len(members))
    for own in (cohort == number for number in range(len(firsts))):
        # A loan that leaves the panel without an end counts for as long as its cohort is followed.
        left, kept = weights[members[own]] @ going[own, :-1], weights[members[own]] @ followed[own, 1:]
        chance[own] = steps[own] @ np.cumprod(np.r_[1.0, np.where(left > 0, kept / left.clip(1e-300), 1.0)])
    trained = model.move_counts_[np.ix_(np.setdiff1d(model.transitions_.live, losses), losses)].sum()
    expected, error = Expected(chance, chance, chance * (1 - chance)), _level_error(trained)
    return Counts(cohort, defaulted.any(axis=1), expected, weights[members], error), firsts


def _p_value(counts: Counts) -> float:
    return float(counts.p_values[0]) if len(counts.at_risk) == 1 else counts.spread()[1]


def _table(model: MultiState, counts: _ByMove, level: float) -> pd.DataFrame:
    parts = {
        (model.states_[origin], model.states_[to]): one.table(level).set_axis(labels)
        for (origin, to), (one, labels) in counts.items()
    }
    return pd.concat(parts, names=["origin", "destination"])


def _scores(chances: np.ndarray, entered: np.ndarray, weights: np.ndarray) -> dict[str, Score]:
    """Of the next state, where staying is one more outcome."""
    chances, shares = np.c_[chances, 1 - chances.sum(axis=1)], weights / weights.sum()
    right = chances[np.arange(len(entered)), entered]
    losses = {
        "log_loss": -np.log(np.maximum(right, _LEAST_CHANCE)),
        "brier": np.sum(chances**2, axis=1) - 2 * right + 1,
    }
    return {name: (float(shares @ own), shares * (own - shares @ own)) for name, own in losses.items()}


def _warn_of_forecasts(
    model: MultiState, forecasts: PanelForecasts, chances: np.ndarray, rows: Outcome
) -> None:
    if beyond := int(np.sum(rows.time > model.follow_up_ * (1 + 1e-9))):
        warn(
            f"{beyond:,} of {len(rows):,} rows are older than any that the model was fitted on, so their "
            "forecasts are extrapolated.",
            ExtrapolationWarning,
        )
    if impossible := int(np.sum(rows.event & (chances[np.arange(len(rows)), forecasts.entered] == 0))):
        warn(
            f"The model gave no chance to {impossible:,} of the moves. Its training rows had no such move, "
            "or with a step curve such as Cox's, none at that age.",
            ExtrapolationWarning,
        )
