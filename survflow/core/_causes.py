"""Finding a competing cause by its label. `survflow.nn` uses it too, so it imports no pandas."""

from collections.abc import Sequence

from survflow._errors import InputError, listing


def cause_position(causes: Sequence[object], cause: object, name: str = "cause") -> int:
    """Where `cause`, given as the argument `name`, stands in `causes`. 2, 2.0 and "2" are one label.

    None stands for the only cause, and so does 1 where there are no labels.
    """
    if cause is None and len(causes) <= 1:
        return 0
    labels = [_text(label) for label in causes or (1,)]
    if _text(cause) not in labels:
        known = (
            f"Use one of {listing(causes)}." if causes else "There are no competing causes: y had no cause=."
        )
        raise InputError(f"Unknown {name} {cause!r}. {known}")
    return labels.index(_text(cause))


def _text(label: object) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)
