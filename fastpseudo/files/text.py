"""Bytes to text."""

import codecs
import io
import re
import unicodedata
from itertools import islice
from typing import IO

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import shown
from .source import Source

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 949, 950)] + ["gbk"]
_SHARED = frozenset("áâäçéëíîóôöúüßÁÂÄÇÉËÍÎÓÔÖÚÜ\xa0°±µ§–—‘’“”€")  # noqa: RUF001
"""What the Western, Central European and Turkish code pages all write with the same byte."""


def open_text(source: Source, encoding: str) -> IO[str]:
    """Open a text with any line ending."""
    return io.TextIOWrapper(source.open(), "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding)


def unicode_encoding(source: Source) -> str:
    """Return the encoding that the first bytes point to. Only reading on can show that UTF-8 is wrong."""
    start = source.read(1000)
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    even, odd = start[::2].count(0), start[1::2].count(0)
    return "utf-8" if max(even, odd) < len(start) / 8 + 1 else "utf-16-le" if odd > even else "utf-16-be"


def foreign_lines(source: Source) -> bytes:
    """Return the first lines that are not ASCII."""
    with source.open() as stream:
        parts = (part for line in stream if not line.isascii() for part in line.split(b"\r") if not part.isascii())
        return b"\n".join(islice(parts, 500))


def _western(word: str) -> bool:
    """Say whether a text looks Western European.

    Western words have an accent here and there. Another code page, so read, gives runs or symbols in words.
    """
    foreign = [character for character in word if not character.isascii() and character not in "\xa0"]
    symbols = [c for c in foreign if not c.isalpha() and c not in _SHARED and c not in "\xad\xb4\xb7²"]
    runs = re.search(r"[^\x00-\x7f]{3}", word) or (len(foreign) == len(word) > 1 and word != "år")
    unknown = any(unicodedata.category(character) == "So" and character != "°" for character in foreign)
    return not (runs or unknown or (symbols and any(map(str.isalpha, word))))


def code_page(name: str, sample: bytes, log: Log) -> str:
    """Return guess the Windows code page of text that is not UTF-8, and show the guess unless it is sure."""
    from charset_normalizer import from_bytes

    def words(encoding: str) -> list[str]:
        found = re.split(r"[\x00-\x40|]+", sample.decode(encoding, "replace"))
        return [word for word in dict.fromkeys(found) if not word.isascii()]

    western, guess = words("cp1252"), "cp1252"
    if not all(map(_western, western)):
        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        if best is not None:
            guess = best.encoding
        elif "\ufffd" in "".join(western):
            raise InputError(
                f"The encoding of {name} cannot be told. If it holds text, name it with encoding= (--encoding)."
            )
    elif not (doubtful := [word for word in western if not all(c.isascii() or c in _SHARED for c in word)]):
        return guess
    else:
        western = doubtful
    example = next(iter(western if guess == "cp1252" else words(guess)), "")
    log.warn(
        f"{name} is not UTF-8, and was read as {guess}, which gives {shown(example)}. If that looks wrong, pass "
        "encoding= (--encoding)."
    )
    return guess
