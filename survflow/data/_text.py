"""The bytes of a text file as text."""

from survflow._errors import InputError


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    try:
        return data.decode(encoding or "utf-8-sig")
    except (UnicodeError, LookupError) as error:
        raise InputError(f"Cannot decode {source}: {error}. Save it as UTF-8.") from None
