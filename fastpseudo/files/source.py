"""A file's bytes, out of whatever compresses them, and the format that they are in."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ..core.errors import InputError
from ..core.limits import check_expansion
from ..core.messages import listing, shown, suggestion

_KEPT = 2**27
"""Up to this many bytes are unpacked once and kept. More are unpacked again for each pass."""
_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2, rb"\xfd7zXZ\x00": lzma}
_READ = {
    rb"PAR1": "Parquet",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "Excel",
    rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01[\x00-\x08]": "Stata",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
    rb"\x00{12}\xc2\xea\x81\x60": "SAS",
    rb"\$FL[23]@|\$FL[23].{60}(\x02\x00{3}|\x03\x00{3}|\x00{3}[\x02\x03])": "SPSS",
    rb".{0,200}SPSS PORT FILE": "SPSS portable",
    rb"RD[XAB][23]\r?\n|X\n\x00{3}[\x02\x03]|B\n[\x02\x03]\x00{3}|A\r?\n[23]\r?\n\d{6}\r?\n": "R",
}
_NOT_READ = {
    rb"\*\*COMPRESSED\*\*|LIB CONTROL": "a SAS CPORT file, which only SAS can open",
    rb"\x00{12}\xc2\xea\x81\x63": "a SAS catalog, which holds formats and no rows",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive",
    rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18": "compressed with Zstandard or LZ4",
    rb".{257}ustar[\x00 ]": "a tar archive",
    rb"ARROW1\x00|FEA1\x00": "a Feather file",
    rb"SQLite format 3\x00": "an SQLite database",
    rb".{4}Standard (Jet|ACE) DB": "an Access database",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x93NUMPY": "a numpy array",
    rb"%PDF-": "a PDF document",
    rb"(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*\"[^\"]*\"\s*:": "JSON",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)\b": "XML or a web page",
}
_WORKBOOK = {"xl/workbook.xml", "xl/workbook.bin", "content.xml", "[content_types].xml"}
_TABLES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".parquet", ".dta", ".sav", ".zsav", ".por", ".sas7bdat"}
_TABLES |= {".xpt", ".rds", ".rda", ".rdata", ".gz", ".bz2", ".xz"}


def pick(
    file: str, names: Sequence[str], sheet: str | int | None, what: str, among: Sequence[str] | None = None
) -> str:
    """Return one of a file's tables, by name or position. Without ``sheet``, there must be only one ``among`` them."""
    if sheet is None:
        among = names if among is None else among
        if len(among) != 1:
            raise InputError(
                f"{file} holds several {what}: {listing(among, 30)}. Choose one with sheet= (--sheet)."
                if among
                else f"{file} holds no {what}."
            )
        return among[0]
    if sheet in names:
        return str(sheet)
    if str(sheet).isdecimal() and int(sheet) < len(names):
        return names[int(sheet)]
    raise InputError(f"{file} has no sheet or table {shown(sheet)}. {suggestion(sheet, names)}")


@dataclass(frozen=True)
class Source:
    """These are the bytes of a table.

    ``path`` is None for bytes that were unpacked. ``open`` starts at their beginning each time.
    """

    name: str
    open: Callable[[], IO[bytes]]
    path: Path | None = None

    def read(self, size: int = -1) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def seekable(self) -> IO[bytes]:
        return io.BytesIO(self.read()) if self.path is None else self.open()

    def format(self) -> str:
        start = self.read(512)
        if kind := next((name for magic, name in _READ.items() if re.match(magic, start, re.S)), None):
            return kind
        if other := next((name for magic, name in _NOT_READ.items() if re.match(magic, start, re.S)), None):
            raise InputError(f"{self.name} is {other}. That format is not read: export the table as CSV or Parquet.")
        return "text"


class _Unpacking(io.BufferedReader):
    """This stream unpacks another. Closing it closes the packed stream too."""

    def __init__(self, packed: Source, unpack: Callable[[IO[bytes]], Any]) -> None:
        self._packed = packed.seekable()
        super().__init__(unpack(self._packed))

    def close(self) -> None:
        with self._packed:
            super().close()


def _measured(name: str, packed: Source, unpack: Callable[[IO[bytes]], IO[bytes]]) -> Source:
    """Return unpack once without keeping much, to see that the size is within the limit."""
    parts, size = list[bytes](), 0
    with packed.seekable() as raw:
        whole = raw.seek(0, io.SEEK_END)
        raw.seek(0)
        with unpack(raw) as stream:
            while part := stream.read(2**22):
                size += len(part)
                parts = [*parts, part] if size <= _KEPT else []
                if size > _KEPT:
                    check_expansion(packed.name, whole, size * whole // max(raw.tell(), 1))
    if size <= _KEPT:
        return Source(name, partial(io.BytesIO, b"".join(parts)))
    return Source(name, partial(_Unpacking, packed, unpack))


def _from_zip(source: Source, sheet: str | int | None) -> tuple[Source, str | int | None] | None:
    """Unpack a zip file, or return None for a workbook, which is a zip file too."""
    with source.seekable() as raw:
        if not zipfile.is_zipfile(raw):
            raise InputError(
                f"{source.name} cannot be read as Excel or zip: its end is missing. Check that it is whole."
            )
        with zipfile.ZipFile(raw) as archive:
            members = [
                m for m in archive.infolist() if not m.is_dir() and not re.search(r"(^|/)(\.|__MACOSX)", m.filename)
            ]
    names = [member.filename for member in members]
    if any(name.startswith(("word/", "ppt/")) for name in names) and "[Content_Types].xml" in names:
        raise InputError(f"{source.name} is a Word or PowerPoint document. That format is not read: export the table.")
    if _WORKBOOK & set(map(str.lower, names)):
        check_expansion(source.name, sum(m.compress_size for m in members), sum(m.file_size for m in members))
        return None
    tables = [name for name in names if PurePosixPath(name).suffix.lower() in _TABLES]
    tables = [name for name in tables if not PurePosixPath(name).stem.lower().startswith("readme")] or names
    # With one table inside, the choice is meant for that table's own sheets.
    inner = sheet if len(tables) == 1 and sheet not in names else None
    name = pick(source.name, names if sheet in names else tables, sheet if inner is None else None, "files")
    member = members[names.index(name)]
    if member.flag_bits & 1:
        raise InputError(f"{source.name} is protected by a password. Unpack it first.")
    check_expansion(source.name, member.compress_size, member.file_size)
    return Source(
        f"{name} in {source.name}", partial(_Unpacking, source, lambda raw: zipfile.ZipFile(raw).open(name))
    ), inner


def unpacked(path: Path, sheet: str | int | None) -> tuple[Source, str | int | None]:
    """Return the bytes of the table, and ``sheet`` unless it has chosen a file in an archive."""
    source = Source(path.name, lambda: path.open("rb"), path)
    for _ in range(4):
        start = source.read(16)
        if module := next((module for magic, module in _COMPRESSED.items() if re.match(magic, start)), None):
            source = _measured(source.name, source, module.open)
        elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")) and (inside := _from_zip(source, sheet)):
            source, sheet = inside
        else:
            return source, sheet
    raise InputError(f"{path.name} is compressed many times over. Unpack it first.")
