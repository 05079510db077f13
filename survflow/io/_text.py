"""The bytes of a text file as text."""

import json

from survflow._errors import InputError

_CODE_PAGES = (
    "Save it as UTF-8, or give its code page: --encoding cp1252 for Windows in Western Europe and the "
    "Americas, cp1250 in Central Europe, cp1251 for Cyrillic, or cp932, gbk or cp949 in East Asia."
)


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    """Text with no byte-order mark and only \\n for line ends.

    UTF-8, UTF-16 and UTF-32 tell themselves apart, in any text as in JSON. Code pages do not: on tables,
    which hold few words, the libraries that guess them are wrong one time in four.
    """
    unicode = json.detect_encoding(data)
    codec = encoding if encoding and unicode == "utf-8" else unicode
    try:
        text = data.decode(codec)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Use a name such as cp1252 or utf-16.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        remedy = "Save it as UTF-8." if encoding or unicode != "utf-8" else _CODE_PAGES
        raise InputError(f"{source}: line {line} is not in the encoding {codec}. {remedy}") from None
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
