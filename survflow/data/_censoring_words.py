"""Labels and column names that speak of censoring, and so must not be read as events."""

import re

_CENSORED = re.compile(r"((right|admin\w*) )?(cens|cnsr|censor(ed|ing)?)|none|no( event)?|event free|false")
# Each of these can also be a real ending, as when a patient leaves hospital alive.
_ONGOING = re.compile(
    r"(still )?(alive|living|surviv(ed|or|ing)|active|current|open|ongoing|performing|in ?force|at risk)"
    r"|end of (study|follow ?up)"
)
_REVERSED = {"cnsr", "cens", "censor", "censored", "censoring", "censorship", "alive", "survived", "survivor"}


def means_censored(label: str) -> bool:
    return bool(_CENSORED.fullmatch(" ".join(_words(label))))


def may_mean_censored(label: str) -> bool:
    return bool(_ONGOING.fullmatch(" ".join(_words(label))))


def may_flag_censoring(name: object) -> bool:
    """Whether a column's name leaves the event in doubt: it is 0 in CDISC's CNSR, but 1 in GBSG2's cens."""
    words = set(_words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))) if isinstance(name, str) else set()
    return bool(words & _REVERSED) and not words & {"not", "non"}


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", text.casefold())
