"""The likelihood of censored and truncated times under a `Law`."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from survflow import core
from survflow._errors import InputError
from survflow.nn._curves import SolvedCurves
from survflow.nn._law import Law, evaluate
from survflow.nn._timeline import MASS_WIDTH


def log_likelihood(
    law: Law,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    entry: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    cutoff: ArrayLike | None = None,
    cause: ArrayLike | None = None,
) -> Array:
    """The log-likelihood of each row. The arguments mean what they do in `survflow.outcome`.

    Args:
        law: A batch of laws, from `flow(x)`. The other arguments broadcast against its shape.
        time: When the event or the censoring happened; with `upper`, the lower end of an interval.
        event: True for an event and False for a censoring. With `upper` or `cause` it may be left out.
        entry: The row was only seen after this time.
        upper: The event is in (time, upper]. Equal ends are an exact time; inf or NaN is censored.
        cutoff: The row is in the data only because its event came by this time.
        cause: Which event happened, with 0 for none. Where the law's `causes` are text, their number from 1.

    Returns:
        One value for each row. A row that is impossible, such as one with a negative time, raises an
        `InputError`. Under `jit` or `vmap` nothing can be raised, and that row's value is NaN.

    Example:
        >>> import jax
        >>> flow = sf.nn.Flow(3, key=jax.random.key(0), time_scale=12.0)
        >>> x, time, event = np.zeros((2, 3)), np.array([5.0, 20.0]), np.array([True, False])
        >>> loss = -sf.nn.log_likelihood(flow(x), time, event).mean()
    """
    given = {"time": time, "event": event, "entry": entry, "upper": upper, "cutoff": cutoff, "cause": cause}
    given = {name: value for name, value in given.items() if value is not None}
    if not given.keys() & {"event", "upper", "cause"}:
        raise InputError("Say which rows had the event: give event, upper or cause.")
    if cause is None and len(law.causes) > 1:
        raise InputError(
            f"The law has {len(law.causes)} competing causes. Give cause, with 0 for a censoring."
        )
    columns = {name: _plain(value) for name, value in given.items()}
    _refuse_crossed(law, columns)
    codes = [1] if not law.causes else [k if isinstance(c, str) else c for k, c in enumerate(law.causes, 1)]

    def score(curves: SolvedCurves, *values: Array) -> Array:
        return _score(curves, dict(zip(columns, values, strict=True)), codes)

    impossible: Any = False
    for message, wrong in _faults(columns, codes):
        if not isinstance(wrong, jax.core.Tracer) and (count := int(np.asarray(wrong).sum())):
            raise InputError(f"In {count} of {wrong.size} rows, {message}.")
        impossible = impossible | wrong
    return jnp.where(impossible, jnp.nan, evaluate(law, score, *columns.values()))


def _plain(value: Any) -> Any:
    """On the host unless it is traced, so that it can be checked."""
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value, float)


def _refuse_crossed(law: Law, columns: dict[str, Array]) -> None:
    """Shapes (n,) and (n, 1) broadcast to every pair of rows, which is never what was meant."""
    shapes = {name: value.shape for name, value in columns.items() if value.ndim}
    if len(shapes) > 1:  # one array alone may be a grid of times for every row
        shapes["the law"] = law.shape
    for (name, shape), (other, its) in itertools.combinations(shapes.items(), 2):
        long = [[size for size in each if size != 1] for each in (shape, its)]
        if long[0] == long[1] and math.prod(jnp.broadcast_shapes(shape, its)) != math.prod(shape):
            raise InputError(
                f"{name} has shape {shape} and {other} has {its}, which would pair every row with every "
                "other. Give them one shape, as with ravel()."
            )


def _verdicts(columns: dict[str, Array]) -> list[Array]:
    """Whether each row had its event, according to each argument that says so."""
    tests = {"event": lambda v: v != 0, "upper": lambda v: v < jnp.inf, "cause": lambda v: v != 0}
    return [test(columns[name]) for name, test in tests.items() if name in columns]


def _faults(columns: dict[str, Array], codes: list[Any]) -> list[tuple[str, Array]]:
    time, (event, *others) = columns["time"], _verdicts(columns)
    upper = columns.get("upper", time)
    faults = [
        (
            "time is negative, infinite or missing. Give a time of 0 or more",
            ~((time >= 0) & (time < jnp.inf)),
        ),
        ("an event at time 0 has no density. Give it an interval, with upper", event & (upper == 0)),
        ("upper is before time. Correct it", upper < time),
        *(("event, upper and cause disagree. Causes count from 1", event != other) for other in others),
    ]
    if "event" in columns:
        faults.append(("event is not 0 or 1. Give several kinds as cause", event & (columns["event"] != 1)))
    if "entry" in columns:
        entry = columns["entry"]
        faults.append(("entry is negative or after time. Correct it", ~((entry >= 0) & (entry <= time))))
    if "cutoff" in columns:
        faults.append(("cutoff is before time. Correct it", ~(columns["cutoff"] >= time)))
    if "cause" in columns:
        known = functools.reduce(operator.or_, [columns["cause"] == code for code in (0, *codes)])
        faults.append((f"cause is unknown. Use 0 for a censoring, or one of {codes}", ~known))
    return faults


def _score(curves: SolvedCurves, columns: dict[str, Array], codes: list[Any]) -> Array:
    time, event, line = columns["time"], _verdicts(columns)[0], curves.timeline
    upper = jnp.where(event, columns.get("upper", time), jnp.inf)
    upper = jnp.minimum(upper, columns.get("cutoff", jnp.inf))
    for mass in line.masses:  # an event there has a probability, and no density
        time = jnp.where((time == mass) & (upper == mass), mass * (1 - MASS_WIDTH), time)
    lower, upper, exact, offset = core.narrow_as_exact(time, upper, jnp)
    index = sum(k * (columns.get("cause", codes[0]) == code) for k, code in enumerate(codes))
    ends = {
        "lower": lower,
        "upper": upper if columns.keys() & {"upper", "cutoff"} or len(line.masses) else None,
        "entry": columns.get("entry"),
        "cutoff": columns.get("cutoff"),
    }
    observed: Any = SimpleNamespace(**ends, cause=jnp.where(event, index, -1), exact=exact, offset=offset)

    def hazards(times: Array) -> tuple[Array, Array]:
        value, log_hazard = curves.hazards(times.reshape(-1, times.shape[-1])).logs
        return value.reshape(-1, *times.shape), log_hazard.reshape(-1, *times.shape)

    return core.log_likelihood(hazards, observed, jnp, line.unit)
