"""Labels and column names that speak of censoring, and so must not be read as events."""

import re

_CENSORED = re.compile(r"(.* )?(cens|cnsr|censor(ed|ing)?)( .*)?|none|no|non? event|event free|false")
_NEGATED = re.compile(r"\b(un|not|non) ?(cens|cnsr|alive|surviv)")
# Each of these can also be a real ending, as when a patient leaves hospital alive, or a student withdraws.
_ONGOING = re.compile(
    r"(still )?(alive|living|surviv(ed|or|ing)|active|current|open|ongoing|performing|in ?force|at risk)"
    r"|end of (study|follow ?up)"
)
_UNSEEN = re.compile(
    r"(still|alive|no|not) .*|n|ned|.* free|lost( to .*)?|loss to .*|lt? ?fu|withdr(awn|awal|ew)( consent)?"
    r"|drop(ped)? ?out|(study|follow ?up) end(ed)?"
)
_REVERSED = re.compile(r"cnsr|censor|\bcens(?!us)|cens\b|\b(alive|surviv(ed|or|ing))\b|\bfree$")
_FLAG = re.compile(r"^is | (flag|fl|ind|indicator|yn)$")  # what makes a column's name of a label
_CODE = re.compile(r"^\d+ (?=\D)")  # as in "0:LIVING"


def means_censored(label: str) -> bool:
    return bool(_CENSORED.fullmatch(words := _words(label))) and not _NEGATED.search(words)


def means_ongoing(label: str) -> bool:
    return bool(_ONGOING.fullmatch(_words(label)))


def may_mean_censored(label: str) -> bool:
    """Whether the label could say that nothing has happened yet, or that the subject left the study."""
    words = _words(label)
    return means_ongoing(label) or (
        bool(_UNSEEN.fullmatch(words)) and not means_censored(label) and not _NEGATED.search(words)
    )


def may_flag_censoring(name: object) -> bool:
    """Whether a column's name leaves the event in doubt: it is 0 in CDISC's CNSR, but 1 in GBSG2's cens."""
    words = _FLAG.sub("", _words(name)) if isinstance(name, str) else ""
    reads_backwards = _REVERSED.search(words) or means_ongoing(words) or means_censored(words)
    return bool(reads_backwards) and not _NEGATED.search(words)


def _words(text: str) -> str:
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return _CODE.sub("", " ".join(re.findall(r"[^\W\d_]+|\d+", apart)))
