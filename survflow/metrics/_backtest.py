"""A back-test: the events that a model expected in each period, against those that happened."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survflow._errors import ExtrapolationWarning, InputError, listing, recorded_warnings, warn
from survflow.core import AnyModel
from survflow.data import (
    Cause,
    Covariates,
    Outcome,
    Seed,
    as_seed,
    check_number,
    check_subjects,
    in_same_order,
    model_facts,
)
from survflow.metrics._cohorts import periods_in_a_year, yearly_cohorts
from survflow.metrics._counts import Counts, joint_p_value, p_values_of, risk_bands
from survflow.metrics._dependence import p_text
from survflow.metrics._expected import Expected
from survflow.metrics._fitting_error import FittingError
from survflow.metrics._forecasts import FOLDS, Rows
from survflow.metrics._groups import Groups
from survflow.metrics._in_sample import is_in_sample
from survflow.metrics._period_scores import compare_scores, period_scores
from survflow.metrics._roll_rates import RollRates, roll_rates
from survflow.metrics._rounds import Round, joined_rows, one_round, rolling_rounds
from survflow.metrics._stability import stability_index
from survflow.multistate import MultiState
from survflow.runtime import hash_data

_FAULTS = {
    "total": "most clearly in the total count",
    "period": "most clearly in the counts by period",
    "drift": "most clearly in the counts over runs of periods",
    "cohort": "most clearly in the twelve-month PD of the yearly cohorts",
    "risk": "most clearly in the counts by predicted risk",
}
_RUNS = 4  # of consecutive periods: a slow cycle shows in these long before it does in single periods


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """What `backtest` found.

    Each table of counts has the columns at_risk, observed, expected, lower, upper and p_value. If the model
    is right, the observed count lies from lower to upper with a chance of at least `level`.

    Attributes:
        passed: Whether `p_value` is at least 1 - `level`, on rows that the model did not learn from.
        p_value: Of the `tests` taken together.
        tests: The p-values under the keys total, period, drift (runs of periods), risk (bands of predicted
            risk) and cohort. A test that the rows are too few for is left out.
        in_sample: Whether some of the rows are the model's own training rows.
        challenger_wins: Whether the challenger has a clearly better log loss or AUC.
        total: The counts of all rows.
        periods: The counts of each period, in order. Further columns: auc (NaN in a period with no event),
            log_loss and brier; challenger_expected and the same three scores of the challenger, a logistic
            regression; stability, the population stability index of the predicted risk; and with refits,
            fitted_until.
        cohorts: The counts within a year among the loans at risk at each year's start, against their
            twelve-month PD. None if the rows cover less than a year, or its length is not known.
        vintages: The counts of each vintage; None if none were given.
        grades: The counts of each grade, or else of bands of predicted risk. binomial_p and jeffreys_p are
            one-sided: a small value says that the model expected too few events.
        scores: The auc, log_loss and brier of all rows: model, challenger, and the model's score minus the
            challenger's as gap, gap_lower and gap_upper.
        stability: The population stability index of each covariate, from the highest down.
        cause: The cause that was counted; None for an event of any cause.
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
    total: pd.Series
    periods: pd.DataFrame
    cohorts: pd.DataFrame | None
    vintages: pd.DataFrame | None
    grades: pd.DataFrame
    scores: pd.DataFrame
    stability: pd.Series
    cause: Cause
    level: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    record: dict[str, str] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        counts = self.periods[["at_risk", "observed", "expected", "lower", "upper", "auc"]]
        return "\n".join([counts.round(3).to_string(), "", verdict(self), *self.notes, *self.warnings])


def backtest(
    model: AnyModel | MultiState,
    X: Covariates | None,
    y: np.ndarray,
    period: ArrayLike,
    cause: Cause | Sequence[str | int] = None,
    *,
    vintage: ArrayLike | None = None,
    grade: ArrayLike | None = None,
    train: tuple[Covariates, np.ndarray] | tuple[Covariates, np.ndarray, ArrayLike | None] | None = None,
    refit_at: ArrayLike | None = None,
    past: np.ndarray | None = None,
    sample_weight: ArrayLike | None = None,
    year: float | None = None,
    level: float = 0.95,
    seed: Seed = 0,
) -> Backtest | RollRates:
    """Compare the events that a model expects in each period of a panel with those that happened.

    Each row is forecast one period ahead, from its own covariates, given that it reached its entry time. The
    scores are compared with those of a "challenger": a logistic regression of each period's event on the
    covariates and the age. "Stability" is the population stability index, which measures how far a
    distribution has drifted from a reference.

    A `MultiState` model is tested move by move, and its challenger is its training rows' roll-rate matrix.

    A count is binomial or negative binomial, with the variance that the forecasts imply plus that of the
    expected count among 48 posterior draws; without a posterior, that of a rate learned from the training
    events. Chi-square tests allow for the fit's error being common to the groups. Differences in scores are
    clustered by subject. An event dated within its period is still forecast for all of it. If rows have no
    common length, the expected count is the cumulative hazard over the time at risk.

    Args:
        model: A fitted survival model, or a Pipeline or a search that ends in one. With `refit_at`, it
            need not be fitted.
        X: The covariates: (rows, columns).
        y: The outcome, (rows,): a row (entry, time] for each subject and period, as from `io.read_panel`.
        period: Each row's calendar period, (rows,): dates, numbers or labels.
        cause: The competing cause to count. None counts the first event of any cause. For a model of
            states, those that are default, whose twelve-month PD is tested too.
        vintage: Each row's vintage, (rows,), such as the year in which its loan began.
        grade: Each row's grade or segment, (rows,). A measurement with many values is cut into deciles.
        train: (X, y) or (X, y, sample_weight) that the model was fitted on. The challenger learns from
            them, and stability is measured against them. Without them, each fold of the rows gets a
            challenger fitted on the other folds, and stability is measured against the earliest periods.
        refit_at: Periods that are cut-offs. A copy of the model is fitted on the rows up to each, and
            forecasts the periods up to the next. The rows up to the first are not scored.
        past: For a model of states, the outcome of the subjects' earlier rows, such as `panel.past`.
        sample_weight: Sampling weights: (rows,).
        year: The length of a year in the model's unit of time, if the periods are only numbered.
        level: The level of the intervals, and one minus the size of the test.
        seed: Decides the challenger's folds, and the rows sampled from a large table.

    Returns:
        The verdict, and the counts and scores by period, vintage and grade. For a model of states they are
        `RollRates`.

    Example:
        >>> found = backtest(model, panel.X, panel.y, panel.period, "default", vintage=panel.vintage)
        >>> found.passed, found.periods[["observed", "expected", "lower", "upper"]]
    """
    labels = {"period": period, "vintage": vintage, "grade": grade}
    if isinstance(model, MultiState):
        if train is not None or refit_at is not None:
            raise InputError("A model of states is tested as it was fitted. Leave out train and refit_at.")
        X, y, weights, *given = in_same_order(X=X, y=y, sample_weight=sample_weight, **labels)
        groups, year = _groups(given, len(y)), None if year is None else check_number(year, "year")
        if len(groups["period"].labels) >= 2 * _RUNS:
            groups["drift"] = _runs(groups["period"], np.ones(len(y)))
        return roll_rates(model, X, y, groups, cause, past, weights, year, check_number(level, "level", 0, 1))
    if past is not None or (isinstance(cause, Sequence) and not isinstance(cause, str)):
        raise InputError("past, and several causes, are for a MultiState model. Leave them out.")
    settings = {"train": train, "refit_at": refit_at, "sample_weight": sample_weight, "level": level}
    return backtest_causes(model, X, y, [cause], labels, **settings, year=year, seed=seed)[0]


def backtest_causes(
    model: AnyModel,
    X: Covariates | None,
    y: np.ndarray,
    causes: Sequence[Cause],
    labels: dict[str, Any],
    *,
    train: Any = None,
    refit_at: Any = None,
    sample_weight: Any = None,
    year: float | None = None,
    level: Any = 0.95,
    seed: Seed = 0,
) -> list[Backtest]:
    """`backtest` for several causes, which share the refits. `labels` has the period, vintage and grade."""
    level, seed = check_number(level, "level", 0, 1), as_seed(seed)
    X, y, sample_weight, period, vintage, grade = in_same_order(
        X=X, y=y, sample_weight=sample_weight, **labels
    )
    rows = Rows.of(X, y, sample_weight)
    outcome = Outcome.parse(y)
    if refused := outcome.kinds & {"upper", "cutoff"}:
        raise InputError(
            f"backtest cannot handle intervals or right truncation ({', '.join(sorted(refused))}). "
            "Give a row for each subject and period."
        )
    check_subjects(y)
    groups = _groups([period, vintage, grade], len(outcome))
    cutoffs = [] if refit_at is None else list(refit_at) if np.ndim(refit_at) else [refit_at]
    if cutoffs and train is not None:
        raise InputError("With refit_at, the rows up to each cut-off are the training rows. Leave train out.")
    year = None if year is None else check_number(year, "year")
    with recorded_warnings() as warned:
        if cutoffs:
            rounds = rolling_rounds(model, rows, groups["period"], cutoffs, seed)
        else:
            rounds = [one_round(model, rows, groups["period"], Rows.of_training(train), seed)]
        rounds[-1].warn_of_new_ranges()
        scored, periods = (
            joined_rows(rounds),
            groups["period"].among(np.concatenate([one.positions for one in rounds])).labels,
        )
        stability, in_a_year = (
            _column_stability(rounds[0], scored),
            periods_in_a_year(model, year, outcome, periods),
        )
        found = [
            _backtest(rounds, cause, groups, outcome.subject, stability, in_a_year, level, seed)
            for cause in causes
        ]
        if in_sample := not cutoffs and is_in_sample(model, rounds[0], periods):
            warn(
                "The back-test is in-sample: the model was fitted on some of these rows. Fit it up to a "
                "cut-off and test the later periods, or refit at cut-offs."
            )
    record = model_facts(model) | {
        "Tested periods": f"{periods[0]} to {periods[-1]}",
        "Tested data's SHA-256": hash_data(rounds[0].model_columns(scored).X, scored.y, None),
    }
    if cutoffs:
        record["Training window"] = "up to each of " + ", ".join(str(one.fitted_until) for one in rounds)
        record = {name: text for name, text in record.items() if not name.startswith("Training data")}
    shared: dict[str, Any] = {"in_sample": in_sample, "warnings": tuple(warned), "record": record}
    return [dataclasses.replace(one, passed=one.passed and not in_sample, **shared) for one in found]


def verdict(found: Backtest) -> str:
    """The result in a few sentences."""
    total, share = found.total, f"{100 * found.level:g}%"
    about = "" if found.cause is None else f" for the cause {listing([found.cause])}"
    worst = min(found.tests, key=found.tests.__getitem__)
    outside = int(np.sum(found.periods["p_value"] < 1 - found.level))
    if found.in_sample:
        result = (
            f"The back-test{about} is in-sample, on the model's own training rows, and so cannot be passed"
        )
    elif found.passed:
        result = f"The model passes the back-test{about} ({p_text(found.p_value)})"
    else:
        result = f"The model fails the back-test{about} ({p_text(found.p_value)}), {_FAULTS[worst]}"
    rival = (
        " The challenger wins: it forecasts clearly better than the model." if found.challenger_wins else ""
    )
    return (
        f"{result}. "
        f"It expected {total['expected']:,.1f} events ({share} range {total['lower']:,.0f} to "
        f"{total['upper']:,.0f}), and {total['observed']:,.0f} happened. The count is outside its {share} "
        f"range in {outside} of {len(found.periods)} periods.{rival}"
    )


def _backtest(
    rounds: list[Round],
    cause: Cause,
    groups: dict[str, Groups],
    subjects: np.ndarray,
    stability: pd.Series,
    in_a_year: int | None,
    level: float,
    seed: int,
) -> Backtest:
    problems: list[str] = []
    rows = pd.concat([one.forecast(cause, groups["period"], seed, problems) for one in rounds])
    rows["weight"] = weights = np.concatenate([one.rows.weights for one in rounds])
    positions, events = rows.index.to_numpy(), rows["event"].to_numpy()
    expected = Expected(*(rows[name].to_numpy() for name in ("chance", "mean", "variance")))
    groups = {name: group.among(positions) for name, group in groups.items()}
    groups["risk"] = Groups.of_bands(risk_bands(expected.chance, weights), 100 * expected.chance, "%", 2)
    groups["total"] = Groups(np.zeros(len(rows), int), pd.Index(["total"]))
    if len(groups["period"].labels) >= 2 * _RUNS:
        groups["drift"] = _runs(groups["period"], weights * expected.mean)
    error = FittingError.of(rounds, cause, weights * expected.mean)
    counts = {
        name: Counts(group.codes, events, expected, weights, error.by_group(group.codes))
        for name, group in groups.items()
    }
    tables = {name: counts[name].table(level).set_axis(group.labels) for name, group in groups.items()}

    periods = pd.DataFrame([_period(part) for _, part in rows.groupby(groups["period"].codes)])
    periods = tables["period"].join(periods.set_axis(groups["period"].labels))
    if rounds[0].fitted_until is not None:
        fits = np.repeat(np.arange(len(rounds)), [len(one.positions) for one in rounds])
        firsts = np.unique(groups["period"].codes, return_index=True)[1]
        periods["fitted_until"] = [rounds[fit].fitted_until for fit in fits[firsts]]
    graded = "grade" if "grade" in groups else "risk"
    own = period_scores(expected.chance, events, weights)
    rival = None if problems else period_scores(rows["challenger"].to_numpy(), events, weights)
    tests = p_values_of(
        counts["total"], **{name: counts[name] for name in ("period", "drift", "risk") if name in counts}
    )
    cohorts = yearly_cohorts(rounds, cause, events, groups["period"], in_a_year, error) if in_a_year else None
    if cohorts is not None:
        tests["cohort"] = cohorts.counts.spread()[1]
    else:
        problems.append(
            "The twelve-month PD is not tested. That needs each row's subject, and a year of dated periods."
        )
    plain = Counts(groups[graded].codes, events, expected, weights)  # as supervisors define their tests
    scores = compare_scores(own, rival, subjects[positions], level)
    _warn_of_forecasts(rows)
    p_value = joint_p_value(tests)
    return Backtest(
        passed=p_value >= 1 - level,
        p_value=p_value,
        tests=tests,
        in_sample=False,
        challenger_wins=bool(scores["gap_lower"]["log_loss"] > 0 or scores["gap_upper"]["auc"] < 0),
        cohorts=None if cohorts is None else cohorts.counts.table(level).set_axis(cohorts.labels),
        total=tables["total"].iloc[0],
        periods=periods,
        vintages=tables.get("vintage"),
        grades=tables[graded].assign(binomial_p=plain.at_least, jeffreys_p=plain.jeffreys),
        scores=scores,
        stability=stability,
        cause=cause,
        level=level,
        notes=(error.method, *_method(rounds), *dict.fromkeys(problems)),
    )


def _groups(labels: Sequence[ArrayLike | None], rows: int) -> dict[str, Groups]:
    period, vintage, grade = labels
    groups = {"period": Groups.of_times(period, "period", rows)}
    if vintage is not None:
        groups["vintage"] = Groups.of_times(vintage, "vintage", rows)
    if grade is not None:
        groups["grade"] = Groups.of_grades(grade, rows)
    return groups


def _runs(periods: Groups, expected: np.ndarray) -> Groups:
    """Runs of consecutive periods that expect about equally many events."""
    mass = np.bincount(periods.codes, expected)
    runs = np.floor(_RUNS * (np.cumsum(mass) - mass / 2) / max(mass.sum(), 1e-300)).clip(max=_RUNS - 1)
    labels, codes = np.unique(runs, return_inverse=True)
    return Groups(codes[periods.codes], pd.Index(labels))


def _period(rows: pd.DataFrame) -> dict[str, float]:
    events, weights, found = rows["event"].to_numpy(), rows["weight"].to_numpy(), {}
    for prefix, chance in (("", rows["chance"].to_numpy()), ("challenger_", rows["challenger"].to_numpy())):
        if prefix:
            found["challenger_expected"] = float(weights @ chance)
        for name, (score, _) in period_scores(chance, events, weights).items():
            found[prefix + name] = np.nan if np.isnan(chance).any() else score
    return found | {"stability": rows["stability"].iloc[0]}


def _column_stability(first: Round, scored: Rows) -> pd.Series:
    then, now = first.model_columns(first.reference), first.model_columns(scored)
    together = np.zeros(len(now.y), int)
    indices = {
        name: stability_index(values, then.weights, now.X[name], now.weights, together)[0]
        for name, values in then.X.items()
    }
    ranked = pd.Series(indices, name="stability", dtype=float).sort_values(ascending=False, kind="stable")
    return ranked.rename_axis("column")


def _method(rounds: list[Round]) -> list[str]:
    challenger = "The challenger is a logistic hazard"
    if rounds[0].fitted_until is not None:
        cutoffs = ", ".join(str(one.fitted_until) for one in rounds)
        return [f"{challenger}. It and the model were refitted on the rows up to each of {cutoffs}."]
    if rounds[0].train is not None:
        return [f"{challenger}, fitted on the training rows. Stability is measured against those too."]
    return [
        f"{challenger}, cross-fitted on {FOLDS} folds of these rows, so it has seen these periods. "
        "Stability is measured against the earliest periods, which hold a fifth of the rows."
    ]


def _warn_of_forecasts(rows: pd.DataFrame) -> None:
    cautions = []
    if beyond := int(rows["extrapolated"].sum()):
        cautions.append(
            f"{beyond:,} of {len(rows):,} rows are older than any that the model was fitted on, so their "
            "forecasts are extrapolated."
        )
    if impossible := int(np.sum(rows["event"] & (rows["chance"] == 0))):
        cautions.append(
            f"The model gave no chance to {impossible:,} of the events, as a step curve such as Cox's does "
            "at an age where its training rows had none."
        )
    for caution in cautions:
        warn(caution, ExtrapolationWarning)
