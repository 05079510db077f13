"""The warnings for a question that the training data cannot answer."""

import numpy as np

from survflow._errors import ExtrapolationWarning, warn

_SLACK = 1 + 1e-6  # an age plus a horizon, or a time in float32, may pass the follow-up by round-off


def is_beyond(times: np.ndarray, follow_up: np.ndarray) -> np.ndarray:
    """For each row, whether any of its times is past its follow-up."""
    return times.max(axis=1, initial=0.0) > follow_up * _SLACK


def tell_of_extrapolation(beyond: np.ndarray, flat: np.ndarray, follow_up: np.ndarray) -> None:
    """Warn of rows asked past their follow-up, and of those with no chance left after the last event."""
    sentences = []
    if beyond.any():
        low, high = follow_up[beyond].min(), follow_up[beyond].max()
        reach = f"{low:g}" if f"{low:g}" == f"{high:g}" else f"{low:g} to {high:g}"
        reach = reach if high > 0 else "none is left after the time already survived"
        sentences.append(
            f"The times asked for go beyond the follow-up ({reach}){_share(beyond)}, and are extrapolated."
        )
    if flat.any():
        sentences.append(
            f"The chance of the event is exactly 0{_share(flat)}, as the model saw none after the time "
            "already survived. A smooth model, such as Weibull or FlowSurvival, gives a chance there."
        )
    if sentences:
        warn(" ".join(sentences), ExtrapolationWarning)


def warn_of_late_quantiles(times: np.ndarray, follow_up: np.ndarray) -> None:
    if beyond := int(is_beyond(times, follow_up).sum()):
        never = " Those that the curve never reaches are inf." if np.isinf(times).any() else ""
        warn(
            f"Quantiles of {beyond} of {len(times)} rows lie beyond the follow-up "
            f"({follow_up.max():g}), and are extrapolated.{never}",
            ExtrapolationWarning,
        )


def warn_of_late_means(beyond: np.ndarray, follow_up: np.ndarray) -> None:
    warn(
        f"Means of {beyond.sum()} of {len(beyond)} rows depend on times beyond the follow-up "
        f"({follow_up.max():g}), and are extrapolated. A horizon within it avoids that.",
        ExtrapolationWarning,
    )


def _share(rows: np.ndarray) -> str:
    return "" if rows.all() else f" for {rows.sum()} of {len(rows)} rows"
