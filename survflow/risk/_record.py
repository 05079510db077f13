"""What a provision or a stress test rests on, for its report."""

import hashlib

import pandas as pd

from survflow.data import model_facts
from survflow.risk._book import Book


def run_facts(model: object, book: Book) -> dict[str, str]:
    facts = model_facts(model)
    if book.origin is not None:
        facts["Book"] = book.origin.source
    if book.today is not None:
        facts["Book's date"] = book.today
    digest = hashlib.sha256(repr(list(book.table.columns)).encode())
    for _, values in book.table.items():
        digest.update(
            pd.util.hash_pandas_object(values.astype(str) if values.dtype == object else values, index=False)
            .to_numpy()
            .data
        )
    return facts | {"Book's SHA-256": digest.hexdigest()}


def reading_notes(book: Book) -> tuple[str, ...]:
    return () if book.origin is None else book.origin.notes
