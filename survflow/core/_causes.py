"""Finding a competing cause by its label. `survflow.nn` uses it too, so it imports no pandas."""

from collections.abc import Sequence

from survflow._errors import InputError, listing


def cause_position(causes: Sequence[object], cause: object, name: str = "cause") -> int:
    """Where `cause`, given as the argument `name`, stands in `causes`. 2, 2.0 and "2" are one label.

    None stands for the only cause, and so does 1 where there are no labels.
    """
    if cause is None and len(causes) <= 1:
        return 0
    if (position := find_cause(causes or (1,), cause)) is None:
        known = (
            f"Use one of {listing(causes)}." if causes else "There are no competing causes: y had no cause=."
        )
        raise InputError(f"Unknown {name} {cause!r}. {known}")
    return position


def find_cause(causes: Sequence[object], cause: object) -> int | None:
    """The same, or None if it is not there, for a caller with a message of its own."""
    return next((k for k, label in enumerate(causes) if _text(label) == _text(cause)), None)


def _text(label: object) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)
