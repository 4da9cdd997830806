"""Workbooks, old and new, through python-calamine."""

import re
import zipfile
from contextlib import suppress
from xml.etree import ElementTree

import pandas as pd

from ..core.errors import InputError
from ..core.extras import require
from ..core.limits import check_memory
from ..core.messages import shown
from .cells import column_names, decimal_marks, find_header, is_blank, typed
from .request import Request
from .source import Source, pick

_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*>(?!\s*</)')
"""A cell with something in it. One that has only a format closes at once."""
_MOST_EMPTY = 2**22
"""Cells of the rectangle around a sheet's values, beyond ten for each value."""


def _sheet_files(archive: zipfile.ZipFile, sheet: str | int | None) -> list[str]:
    """Return the files of the sheets that will be loaded."""
    files = [name for name in archive.namelist() if re.fullmatch(r"(?i)xl/worksheets/[^/]+\.xml", name)]
    with suppress(KeyError, StopIteration, ElementTree.ParseError):
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{name}")) for name in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        chosen = next(element for element in book.iterfind(".//{*}sheet") if element.get("name") == sheet)
        target = next(link.attrib["Target"] for link in links if link.get("Id") in chosen.attrib.values())
        return [name for name in files if name.endswith(target.rpartition("/")[2])]
    return files


def _check_extent(source: Source, sheet: str | int | None) -> None:
    """Refuse a sheet that is too large.

    The reader allocates the whole rectangle around a sheet's values, and ends the process if it cannot.
    """
    with source.seekable() as raw:
        if not zipfile.is_zipfile(raw):
            return
        with zipfile.ZipFile(raw) as archive:
            for name in _sheet_files(archive, sheet):
                count, letters, last, rest = 0, set[bytes](), (b"A", b"1"), b""
                with archive.open(name) as stream:
                    while part := stream.read(2**22):
                        whole, end, rest = (rest + part).rpartition(b"row>")
                        if cells := _CELL.findall(whole + end):
                            count, last = count + len(cells), cells[-1]
                            letters.update(cell[0] for cell in cells)
                widest = max(letters, key=lambda column: (len(column), column), default=b"A")
                area = int(last[1]) * sum(26**place * (letter - 64) for place, letter in enumerate(widest[::-1]))
                if area > _MOST_EMPTY + 10 * count:
                    raise InputError(
                        f"A sheet of {source.name} has {count:,} values, but they reach row {int(last[1]):,} and "
                        f"column {widest.decode()}. Delete the stray cells, such as {b''.join(last).decode()}, and "
                        "save it again."
                    )
                check_memory(12 * area, f"A sheet of {source.name}", "Save it as CSV.")


def read_excel(source: Source, request: Request) -> pd.DataFrame:
    calamine, layout = require("python_calamine", "files", "An Excel file"), request.layout
    _check_extent(source, layout.sheet)
    with source.seekable() as stream:
        try:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        except calamine.CalamineError as error:
            raise InputError(
                f"{source.name} cannot be read as Excel: {error}. If it has a password, save it without one."
            ) from error
    sheets = {sheet.name: sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet}
    loaded = {} if layout.sheet is not None else {name: book.get_sheet_by_name(name) for name in sheets}
    used = [name for name, sheet in loaded.items() if sheet.height]
    visible = [name for name in used if sheets[name].visible == calamine.SheetVisibleEnum.Visible]
    name = pick(source.name, list(sheets), layout.sheet, "sheets with data", visible or used)
    sheet = loaded[name] if loaded else book.get_sheet_by_name(name)
    rows = sheet.to_python(skip_empty_area=layout.header_line is None)[(layout.header_line or 1) - 1 :]
    rows = [row for row in rows if not all(map(is_blank, row))]
    if len(rows) < 2:
        raise InputError(f"Sheet {shown(name)} of {source.name} has no rows under a header.")
    filled = [at for at in range(len(rows[0])) if not all(is_blank(row[at]) for row in rows)]
    top = 0 if layout.header_line else find_header([[row[at] for at in filled] for row in rows[:500]])
    names, body = column_names([rows[top][at] for at in filled]), rows[top + 1 :]
    chosen, columns = request.choose(names), []
    proven = decimal_marks(cell for row in body[:500] for cell in row if isinstance(cell, str))
    for position in chosen:
        cells = pd.Series([row[filled[position]] for row in body], dtype=object)
        cells = typed(names[position], request.blanked(names[position], cells), layout.decimal, proven, declared=True)
        columns.append(request.blanked(names[position], cells))
    return pd.concat(columns, axis=1).set_axis([names[position] for position in chosen], axis=1)
