"""The one decoder of text, for configs, tables and publishers' files."""

import codecs
import re
from typing import NamedTuple

from jaxsearch.errors import InputError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Decoded(NamedTuple):
    """Text whose lines end in a line feed."""

    text: str
    warnings: tuple[str, ...] = ()
    """A sentence if the code page was a guess."""


def marked_encoding(data: bytes) -> str | None:
    """Return the encoding that the first bytes give away, if they do."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > len(data[:200]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(data: bytes, origin: str, fix: str, encoding: str | None = None) -> Decoded:
    """Decode by the byte-order mark, else by `encoding`, else as UTF-8, else as Windows-1252 with a warning.

    Args:
        data: The whole file.
        origin: Its name, for messages.
        fix: What the user can do about a wrong encoding, as a sentence that starts in lower case.
        encoding: What the user has declared.
    """
    declared, advice = marked_encoding(data) or encoding, fix[0].upper() + fix[1:]
    warnings: tuple[str, ...] = ()
    try:
        try:
            text = data.decode(declared or "utf-8")
        except UnicodeDecodeError:
            # Valid accents beside the bad bytes show damaged UTF-8, which Windows-1252 would garble.
            if declared or not data.decode(errors="ignore").isascii():
                raise
            text = data.decode("cp1252")
            warnings = (f"{origin} is not UTF-8 and was read as Windows-1252. If names look wrong, {fix}",)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{origin}, line {line}: this is not {declared or 'UTF-8'} text. {advice}") from None
    except LookupError:
        raise InputError(f'{origin}: encoding {encoding!r} is not known. Use a name such as "cp1250".') from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{origin}, line {line}: a null byte shows that the file is damaged or is not text. {advice}")
    return Decoded(re.sub(r"\r\r\n|\r\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a"), warnings)
