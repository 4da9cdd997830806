"""Bytes to text: compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
from itertools import islice
from pathlib import Path
from typing import IO, Any

from ...errors import InputError
from ..log import Log

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ\x00": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 949, 950)] + ["gbk"]


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as stream:
        start = stream.read(8)
    return next(
        (module.open(path, "rb") for magic, module in _COMPRESSED.items() if start.startswith(magic)), None
    ) or path.open("rb")


def open_text(path: Path, encoding: str) -> IO[str]:
    """With any line ending."""
    try:
        codecs.lookup(encoding)
    except LookupError as error:
        raise InputError(f"encoding={encoding!r} is not known. Try 'utf-8', 'utf-16' or 'cp1252'.") from error
    return io.TextIOWrapper(_open(path), "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding)


def unicode_encoding(path: Path) -> str:
    """The encoding that the first bytes point to. Only reading on can show that UTF-8 is wrong."""
    with _open(path) as stream:
        start = stream.read(1000)
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    even, odd = start[::2].count(0), start[1::2].count(0)
    return "utf-8" if max(even, odd) < len(start) / 8 + 1 else "utf-16-le" if odd > even else "utf-16-be"


def _western(text: str) -> bool:
    """Western words have an accent here and there. Another code page, so read, gives runs or symbols in words."""
    for before, character, after in zip(text, text[1:], text[2:], strict=False):
        if not (before + character + after).isascii():
            run = not any(map(str.isascii, before + character + after)) and character.isalpha()
            if run or (
                before.isalpha()
                and after.isalpha()
                and "\xa1" <= character <= "\xbf"
                and character not in "\xad\xb4\xb7"
            ):
                return False
    return True


def code_page(path: Path, log: Log) -> str:
    """Guess the Windows code page of a file that is not UTF-8."""
    from charset_normalizer import from_bytes

    with _open(path) as stream:
        sample = b"".join(islice((line[:5000] for line in stream if not line.isascii()), 500))
    western = sample.decode("cp1252", "replace")
    if "\ufffd" not in western and _western(western):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise InputError(
            f"The encoding of {path.name} cannot be told. If it is a text file, name it with encoding= (--encoding)."
        )
    log.warn(
        f"{path.name} is not UTF-8, and was read as {best.encoding}. If labels look wrong, pass encoding= (--encoding)."
    )
    return best.encoding
