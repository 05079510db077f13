"""Find the command, run it, and turn what goes wrong into one message."""

import ast
import atexit
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from survflow import __version__
from survflow._errors import InputError, SurvflowWarning, options_as_flags, suggestion


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 0 for success, 2 for bad input."""
    if argv is not None:
        return _status(argv)
    # This process runs nothing else. Imports and JAX make many objects and little garbage, so collecting less
    # often saves time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if (status := _status(sys.argv[1:])) and "jax" in sys.modules:
        from survflow.runtime import give_up

        give_up(status)
    return status


def _status(argv: Sequence[str]) -> int:
    try:
        status = _dispatch([str(word) for word in argv])
        sys.stdout.flush()
    except SystemExit as stop:  # argparse after a command's help, or a fit that SIGTERM has stopped
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError, MemoryError) as error:
        print(f"error: {_explain(error)}", file=sys.stderr)
        return 2
    return status


def commands() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("[a-z]*.py"))}


def _dispatch(words: list[str]) -> int:
    name = words[0] if words else "--help"
    if name in ("-h", "--help", "--version"):
        print(f"survflow {__version__}" if name == "--version" else _overview())
        return 0
    if name not in commands():
        hint = suggestion(name, commands()) or " `survflow --help` lists them."
        raise InputError(f"There is no command {name!r}.{hint}")

    from survflow.cli._flags import parse
    from survflow.cli._output import deliver

    command = importlib.import_module(f"survflow.cli.{name}")
    with options_as_flags(), _plain_warnings() as warned:
        options = parse(name, command.__doc__ or "", command.Options, words[1:])
        options.prepare()
        result = command.run(options)
        deliver(result, getattr(options, "out", None), options.as_json, warned)
    return result.status


def _overview() -> str:
    lines = ["usage: survflow COMMAND [options]", "", "Learn the distribution of a time to an event.", ""]
    for name, path in commands().items():
        # Read, not imported: listing the commands must not wait for their libraries.
        about = ast.get_docstring(ast.parse(path.read_bytes())) or ""
        lines.append(f"  {name:<10}{about.partition(chr(10))[0]}")
    return "\n".join([*lines, "", "`survflow COMMAND --help` lists a command's options."])


@contextmanager
def _plain_warnings() -> Iterator[list[str]]:
    """Print each distinct warning once, as one line, and collect them."""
    printed: list[str] = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
        from survflow.runtime import drop_damaged_entry

        if (text := " ".join(str(message).split())) not in printed and not drop_damaged_entry(text):
            printed.append(text)
            print(f"warning: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # between libraries; a user cannot act on them
        warnings.simplefilter("always", SurvflowWarning)
        warnings.showwarning = show
        yield printed


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory. Use fewer rows, columns or draws."
    if isinstance(error, OSError):
        reason = os.strerror(error.errno) if error.errno else str(error)
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{reason}. Check the path, its permissions and the free space."
    return str(error)
