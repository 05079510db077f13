"""Losses over sampled paths, and provisions of loans with states, both with a default flow."""

import time
import warnings

import numpy as np
import pandas as pd

import survflow as sf
from experiments.common import parser, peak_megabytes, print_table

QUARTERS = 13
STATES = np.array(["current", "30", "60", "90", "default", "prepaid"])


def loans(count, seed):
    rng = np.random.default_rng(seed)
    columns = {"score": rng.normal(size=count), "ltv": rng.uniform(0.4, 1.1, count)}
    return pd.DataFrame(columns).assign(
        unemployment=rng.uniform(3, 12, count), balance=rng.lognormal(11, 0.6, count)
    )


def economies(count):
    """Simulated histories of unemployment."""
    shocks = np.random.default_rng(0).standard_t(5, (count, 100))
    return 5.5 * np.exp(0.6 * pd.DataFrame(shocks.T).ewm(alpha=0.1, adjust=False).mean().to_numpy().T)


def sampled(count):
    history = pd.DataFrame(
        {"unemployment": economies(1)[0]}, pd.period_range("2000Q1", periods=100, freq="Q")
    )
    return sf.risk.ScenarioGenerator(random_state=0).fit(history).sample(count, QUARTERS)


def one_event_flow():
    X, rng = loans(5000, 0).drop(columns="balance"), np.random.default_rng(1)
    quarters = rng.exponential(np.exp(7.5 + 0.6 * X.score - 1.5 * X.ltv - 0.2 * X.unemployment))
    return sf.FlowSurvival(random_state=0).fit(X, sf.outcome(np.minimum(quarters, 40), quarters < 40))


def flow_with_states():
    X, rng, months = loans(4000, 0).drop(columns="balance"), np.random.default_rng(1), []
    state, spells = np.zeros((2, len(X)), int)
    for age in range(72):
        slips, u = (
            0.01 * np.exp(-0.6 * X.score + 0.15 * (X.unemployment - 6) + 0.5 * spells.clip(0, 2)),
            rng.random(len(X)),
        )
        new = np.where(
            state == 0,
            np.select([u < slips, u > 0.99], [1, 5], 0),
            np.select([u < 0.4, u > 0.65], [state + 1, 0], state),
        )
        new = np.where(state < 4, new, state)
        months.append(X.assign(id=X.index, age=age, state=STATES[state], next=STATES[new])[state < 4])
        state, spells = new, spells + ((state == 0) & (new == 1))
    rows = pd.concat(months, ignore_index=True)
    y = sf.outcome(
        rows.age + 1,
        cause=rows.next.where(rows.next != rows.state),
        entry=rows.age,
        subject=rows.id,
        state=rows.state,
    )
    return sf.MultiState(sf.FlowSurvival(random_state=0)).fit(rows[X.columns], y)


def cpu_seconds(work):
    start, result = time.process_time(), work()
    return time.process_time() - start, result


def over_paths(model, count, paths, **settings):
    book = sf.risk.Book(loans(count, 2), "balance", 0.4, year=4, correlation=0.05)
    seconds, test = cpu_seconds(lambda: sf.risk.stress(model, book, paths, QUARTERS, levels=0.99, **settings))
    return seconds, test.summary.iloc[-1]


def rows(options):
    if options.states:
        model = flow_with_states()
        shifts = {"calm": 0, "slump": 2, "crash": 4}
        scenarios = [
            sf.risk.Scenario(name, times=[0, 12, 24], shift={"unemployment": [k / 2, k, 0]}, weight=1 / 3)
            for name, k in shifts.items()
        ]
        for count in options.loans:
            table = loans(count, 2).assign(
                unemployment=5.0, state=STATES[np.arange(count) % 100 // 97 * (1 + np.arange(count) % 3)]
            )
            book = sf.risk.Book(table, "balance", 0.4, age=10, term=70, year=12, state="state")
            seconds, result = cpu_seconds(
                lambda book=book: sf.risk.expected_credit_loss(model, book, scenarios)
            )
            yield (
                f"provisions with 6 states, {count:,} loans",
                seconds,
                peak_megabytes(),
                result.summary.provision.iloc[-1],
            )
        return
    model = one_event_flow()
    if options.separate:
        values = economies(100)[:, -QUARTERS:]
        scenarios = [
            sf.risk.Scenario(str(k), times=range(QUARTERS), set={"unemployment": own.tolist()})
            for k, own in enumerate(values)
        ]
        yield "237 loans, 100 scenarios", over_paths(model, 237, scenarios)[0], peak_megabytes(), ""
        return
    for count in options.loans:
        for name, settings in {"": {}, ", all loans": {"loans_per_path": count}}.items():
            if not name or options.brute_force:
                seconds, row = over_paths(model, count, sampled(options.paths), **settings)
                yield (
                    f"{count:,} loans, {options.paths:,} paths{name}",
                    seconds,
                    peak_megabytes(),
                    row.value_at_risk_99,
                )


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--loans", type=int, nargs="+", default=[237])
    arguments.add_argument("--paths", type=int, default=100)
    for flag in ("--states", "--separate", "--brute-force"):
        arguments.add_argument(flag, action="store_true")
    warnings.simplefilter("ignore", sf.SurvflowWarning)
    print_table(["Job", "CPU s", "Peak MB", "VaR 99%, or the provision"], rows(arguments.parse_args()))


if __name__ == "__main__":
    main()
