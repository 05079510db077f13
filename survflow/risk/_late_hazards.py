"""The hazard of a step curve, such as Cox's, at ages after the last event that it saw."""

import numpy as np

from survflow.core import Distribution, cause_hazards


def continued_hazards(d: Distribution, ages: np.ndarray) -> np.ndarray:
    """Each cause's cumulative hazard, (causes, rows, ages), where one that is flat for ever is continued.

    From its last event it rises at its mean rate over the late follow-up, which starts halfway between the
    first event and the last.
    """
    hazards, follow_up = cause_hazards(d, ages), d.follow_up[:, None]
    if not np.isfinite(follow_up).all():
        return hazards
    for own, part in zip(hazards, d.cause_specific(), strict=True):
        total, later = np.hsplit(part.cumulative_hazard(np.c_[follow_up, 2 * follow_up + 1], warn=False), 2)
        flat = (total == later) & (total > 0) & np.isfinite(total)
        if flat.any():
            ends = part.inverse_cumulative_hazard(np.where(flat, total, 0.0) * [1e-12, 1.0])
            first, last = np.hsplit(np.minimum(ends, follow_up), 2)
            start = np.where(first < last, (first + last) / 2, 0.0)
            rate = (total - part.cumulative_hazard(start, warn=False)) / np.maximum(follow_up - start, 1e-300)
            own += np.where(flat, rate, 0.0) * np.maximum(ages - last, 0.0)
    return hazards
