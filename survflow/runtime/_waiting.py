"""Waiting for another process: never in silence, and never for ever."""

import sys
import time

from survflow._errors import InputError

_FIRST_NOTICE, _BETWEEN_NOTICES = 10.0, 30.0


class WaitedTooLong(InputError):
    pass


class Wait:
    """One wait, which starts now. Call `go_on` about once a second for as long as it lasts."""

    def __init__(self, seconds: float, remedy: str) -> None:
        self._seconds, self._remedy = seconds, remedy
        self._started, self._next_notice = time.monotonic(), _FIRST_NOTICE

    def go_on(self, awaited: str) -> None:
        """Now and then, say on stderr what is `awaited`. Raise `WaitedTooLong` when the time is up."""
        waited = time.monotonic() - self._started
        if waited >= self._seconds:
            raise WaitedTooLong(f"Gave up waiting for {awaited} after {self._seconds:g} s. {self._remedy}")
        if waited >= self._next_notice:
            self._next_notice = waited + _BETWEEN_NOTICES
            notice = f"Waiting for {awaited}: {waited:.0f} s so far, of at most {self._seconds:g}."
            print(notice, file=sys.stderr, flush=True)
