"""Next month's state of credit-card accounts, and their chance of being 60 days late within a year."""

import time
import warnings

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser

LATE = "60+ late"
NAMES = {"X": "unused", "0": "current", "1": "30 late", "C": "paid off"} | dict.fromkeys("2345", LATE)


def account_months(folder):
    """A row for each month after which the account is seen again, until it is paid off."""
    status = pd.read_csv(folder / "card_status.csv.gz", dtype={"STATUS": str})
    applicants = pd.read_csv(folder / "card_applicants.csv.gz")
    # One person may hold several accounts, so the split is by what is known of the holder.
    fold = pd.util.hash_pandas_object(applicants.drop(columns="ID"), index=False) % 5
    rows = status.merge(pd.DataFrame({"ID": applicants.ID, "fold": fold})).sort_values(
        ["ID", "MONTHS_BALANCE"]
    )
    rows["state"] = rows.STATUS.map(NAMES)
    by_account = rows.groupby("ID")
    rows["age"], rows["next"] = by_account.cumcount(), by_account.state.shift(-1)
    is_open = (rows.state == "paid off").groupby(rows.ID).cumsum() == 0
    return rows[is_open & rows.next.notna()].reset_index(drop=True)


def histories(rows):
    entered = rows.next.where(rows.next != rows.state)
    return sf.outcome(rows.age + 1, cause=entered, entry=rows.age, subject=rows.ID, state=rows.state)


def landmark(rows, age):
    """The accounts that reach `age` without being 60 days late then, and could be seen a year later."""
    today = rows[(rows.age == age - 1) & ~rows.next.isin([LATE, "paid off"]) & (rows.MONTHS_BALANCE <= -13)]
    rows = rows[rows.ID.isin(today.ID)]
    year = rows[rows.age.between(age, age + 11)]
    return rows[rows.age < age], today.assign(late=today.ID.isin(year.ID[year.next == LATE]))


def single_event_flow(train):
    """The first month 60 days late, or paying off, from the state and the age at each landmark."""
    starts = train[(train.age % 6 == 0) & (train.state != LATE)]
    ends = train[train.next.isin([LATE, "paid off"]) | (train.ID.shift(-1) != train.ID)]
    ends = ends.assign(end=ends.age, cause=ends.next.where(ends.next.isin([LATE, "paid off"])))
    spells = pd.merge_asof(
        starts.sort_values("age"),
        ends[["ID", "age", "end", "cause"]].sort_values("age"),
        on="age",
        by="ID",
        direction="forward",
    )
    y = sf.outcome(spells.end + 1 - spells.age, cause=spells.cause, subject=spells.ID)
    with warnings.catch_warnings(action="ignore"):  # that the spells overlap, as landmarks' do
        return sf.FlowSurvival(random_state=0).fit(spells[["state", "age"]], y)


def main():
    arguments = parser(__doc__, data=True)
    arguments.add_argument(
        "--validate", action="store_true", help="score a fold of the training accounts instead"
    )
    arguments.add_argument("--next-month-only", action="store_true")
    options = arguments.parse_args()
    rows = account_months(options.data / "histories")
    rows = rows[rows.fold != 0] if options.validate else rows
    held = rows.fold == int(options.validate)
    train, test = rows[~held], rows[held]
    print(f"{len(train):,} months to train on, {len(test):,} to score")

    matrix = pd.crosstab(train.state, train.next, normalize="index")
    chosen = matrix.stack().loc[list(zip(test.state, test.next, strict=True))]
    print(f"log loss of the roll-rate matrix: {-np.log(chosen).mean():.4f}")
    started = time.process_time()
    model = sf.MultiState(sf.FlowSurvival(random_state=0)).fit(None, histories(train))
    seconds = time.process_time() - started
    print(
        f"log loss of the flow: {-model.score(None, histories(test)):.4f}, in {seconds:.0f} CPU s", flush=True
    )
    if options.next_month_only:
        return

    chain = matrix.reindex(matrix.columns, fill_value=0.0)
    chain.loc[LATE] = (chain.columns == LATE).astype(float)
    within_year = pd.DataFrame(np.linalg.matrix_power(chain, 12), chain.index, chain.columns)[LATE]
    single, scored = single_event_flow(train), []
    for age in (6, 12, 18, 24):
        before, today = landmark(test, age)
        process = model.predict_process(None, histories(before), draws=8)
        now = pd.DataFrame({"state": today.next, "age": age})
        chances = {
            "multi-state flow": process.incidence([12], LATE)[:, 0],
            "roll-rate matrix": within_year[today.next].to_numpy(),
            "single-event flow": single.predict_distribution(now).incidence([12], LATE)[:, 0],
        }
        scored.append(pd.DataFrame(chances).assign(late=today.late.to_numpy()))
    table = pd.concat(scored, ignore_index=True)
    late = table.pop("late")
    print(f"{len(late):,} account-years, of which {late.mean():.4f} reach 60 days late")
    print(pd.DataFrame({"mean": table.mean(), "Brier": table.sub(late, axis=0).pow(2).mean()}).round(5))
    chance = table["multi-state flow"]
    groups = pd.DataFrame({"expected": chance, "observed": late}).groupby(
        pd.qcut(chance, [0, 0.25, 0.5, 0.75, 0.95, 1])
    )
    print(groups.sum().round(1))


if __name__ == "__main__":
    main()
