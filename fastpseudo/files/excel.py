"""Workbooks, old and new, through python-calamine."""

import pandas as pd

from ..core.errors import InputError
from ..core.extras import require
from ..core.messages import shown
from .cells import column_names, find_header, is_blank, typed
from .request import Request
from .source import Source, pick


def read_excel(source: Source, request: Request) -> pd.DataFrame:
    calamine, layout = require("python_calamine", "files", "An Excel file"), request.layout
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
    for position in chosen:
        cells = pd.Series([row[filled[position]] for row in body], dtype=object)
        cells = typed(names[position], request.blanked(names[position], cells), layout.decimal, declared=True)
        columns.append(request.blanked(names[position], cells))
    return pd.concat(columns, axis=1).set_axis([names[position] for position in chosen], axis=1)
