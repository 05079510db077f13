"""The bytes of a text file, in whatever encoding, as UTF-8."""

import codecs
import re

from survflow._errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]
_FOREIGN_CELL = re.compile(rb'(?<![^,;\t"\r\n])[^,;\t"\r\n\x80-\xff]*+[\x80-\xff][^,;\t"\r\n]*')
_SAMPLE_BYTES = 1 << 20


def decode_text(data: bytes, source: str) -> str:
    """UTF-8 unless a byte-order mark says otherwise."""
    return as_utf8(data, source, "utf-8").decode()


def as_utf8(data: bytes, source: str, encoding: str | None = None) -> bytes:
    """UTF-8 with no byte-order mark and only \\n for line ends. A guessed code page comes with a warning."""
    encoding = next(
        (name for mark, name in _MARKS if data.startswith(mark)), encoding or _wide_encoding(data)
    )
    if encoding is None and re.search(rb"[\x01-\x08\x0e-\x19]", data[:1024]):
        raise InputError(f"{source} is not a text file. Save it as CSV, Parquet or xlsx.")
    if encoding is not None or not _is_utf8(data):
        remedy = "Save it as UTF-8." if encoding else "Save it as UTF-8, or give its --encoding."
        encoding = encoding or _code_page(data, source)
        try:
            data = data.decode(encoding).encode()
        except LookupError:
            raise InputError(f"Unknown encoding {encoding!r}. Use a name such as cp1252 or utf-16.") from None
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"{source}: line {line} is not {encoding} text. {remedy}") from None
    data = data.removeprefix(codecs.BOM_UTF8)
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 without a mark shows in every other byte being zero."""
    head = data[:200]
    for name, half in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if half.count(0) > len(half) / 2 and half.count(0) > 0.9 * head.count(0):
            return name
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _code_page(data: bytes, source: str) -> str:
    first = re.search(rb"[\x80-\xff]", data)
    assert first is not None
    start = data.rfind(b"\n", 0, first.start()) + 1
    cells = list(dict.fromkeys(_FOREIGN_CELL.findall(data[start : start + _SAMPLE_BYTES])))
    if 2 * sum(map(_is_utf8, cells)) >= len(cells):
        return "utf-8"  # with stray bytes, whose line the decoder will name
    sample, guess = b" ".join(cells), "cp1252"
    # Western text has an accent here and there; other scripts come in runs.
    if len(b"".join(re.findall(rb"[\x80-\xff]{3,}", sample))) > len(re.findall(rb"[\x80-\xff]", sample)) / 2:
        from charset_normalizer import from_bytes

        match = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=1.0).best()
        guess = match.encoding if match else guess
    warn(
        f"{source} is not UTF-8, and was read as {guess}, as in {cells[0][:40].decode(guess, 'replace')!r}. "
        "If that is wrong, give its --encoding."
    )
    return guess
