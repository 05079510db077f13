"""Progress on stderr: a bar on a terminal, and occasional log lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 5.0


@contextmanager
def progress(title: str, total: int | None, *, show: bool) -> Iterator[Callable[[int, str], None]]:
    """Yield `report(done, note)`."""
    if not show:
        yield lambda done, note: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress, TextColumn

        columns = (*Progress.get_default_columns(), TextColumn("{task.fields[note]}", markup=False))
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(title, total=total, note="")
            yield lambda done, note: bar.update(task, completed=done, note=note)
    else:
        last_line = -_SECONDS_BETWEEN_LINES

        def log(done: int, note: str) -> None:
            nonlocal last_line
            if time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
                last_line = time.monotonic()
                count = f"step {done}" if total is None else f"{done}/{total}"
                print(f"{title}: {count} {note}".rstrip(), file=sys.stderr, flush=True)

        yield log
