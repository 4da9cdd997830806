"""A report as a Word file, with tables that can be edited."""

import io
import re
from datetime import UTC, datetime
from typing import Any

from ..core.extras import require
from .document import Document, Picture, Table, Text

_WIDTH, _HEIGHT = 6.7, 8.3  # Inches, inside the margins of A4 and of Letter.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SHORT_TABLE = 25
"""A table with no more rows than this stays on one page."""
_LETTER, _PADDING = 0.072, 0.13


def _clean(words: str) -> str:
    """Replace control characters, which XML cannot hold."""
    return _FORBIDDEN.sub("\ufffd", words)


def _element(parent: Any, tag: str, **attributes: str) -> object:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    parent.append(child := OxmlElement(f"w:{tag}", {qn(f"w:{name}"): value for name, value in attributes.items()}))
    return child


def _styles(file: Any) -> None:
    from docx.enum.style import WD_STYLE_TYPE
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches, Pt

    file.sections[0].left_margin = file.sections[0].right_margin = Inches(0.8)
    file.styles["Normal"].font.name, file.styles["Normal"].font.size = "Calibri", Pt(10.5)
    file.styles["Title"].font.size = Pt(20)
    for name, size in (("Table Label", 8), ("Table Number", 8), ("Note", 9), ("Code", 8.5)):
        style = file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.size = file.styles["Normal"], Pt(size)
        if name.startswith("Table"):
            style.paragraph_format.space_before = Pt(0)
            style.paragraph_format.space_after, style.paragraph_format.line_spacing = Pt(1), 1.0
    warning = file.styles.add_style("Warning", WD_STYLE_TYPE.PARAGRAPH)
    warning.base_style, warning.paragraph_format.keep_together = file.styles["Normal"], True
    borders = _element(warning.element.get_or_add_pPr(), "pBdr")
    for edge in ("top", "left", "bottom", "right"):
        _element(borders, edge, val="single", sz="24" if edge == "left" else "4", space="4", color="B8420A")
    _element(warning.element.pPr, "shd", val="clear", color="auto", fill="FDF1E9")
    file.styles["Table Number"].paragraph_format.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    file.styles["Code"].font.name = "Courier New"
    file.styles["Caption"].paragraph_format.space_before = Pt(10)
    for name in ("Normal", "Note", "Code"):  # Text must not touch a table above it.
        file.styles[name].paragraph_format.space_before = Pt(5)


def _widths(block: Table) -> list[float]:
    """Return the columns' widths in inches.

    Each column has room for its longest word, and what is left goes to those that would wrap.
    """
    least, most = [], []
    for head, *cells in zip(block.heading, *block.rows, strict=True):
        words = [word for cell in (head, *cells) for word in cell.split()]
        least.append(_PADDING + _LETTER * min(max(map(len, words), default=3), 15))
        most.append(max(least[-1], _PADDING + _LETTER * min(max([len(head) // 2 + 3, *map(len, cells)]), 70)))
    spare = min(max(_WIDTH - sum(least), 0.0) / (sum(most) - sum(least) or 1.0), 1.0)
    return [(low + spare * (high - low)) * min(_WIDTH / sum(least), 1.0) for low, high in zip(least, most, strict=True)]


def _table(file: Any, block: Table) -> None:
    from docx.shared import Inches, Pt

    file.add_paragraph(_clean(block.caption), "Caption").paragraph_format.keep_with_next = True
    table, widths = file.add_table(0, len(block.heading)), _widths(block)
    table.autofit = False
    styles = {label: file.styles["Table Label" if label else "Table Number"].style_id for label in (True, False)}
    margins = _element(table._tbl.tblPr, "tblCellMar")
    table._tbl.tblPr.append(table._tbl.tblPr.find("{*}tblLook"))  # The schema wants this last.
    for side in ("left", "right"):
        _element(margins, side, w="60", type="dxa")
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Inches(width)
    for number, cells in enumerate([block.heading, *block.rows]):
        row = table.add_row()
        _element(properties := row._tr.get_or_add_trPr(), "cantSplit")
        if number == 0:
            _element(properties, "tblHeader")
        for cell, words, label in zip(row.cells, cells, block.labels, strict=True):
            paragraph = cell.paragraphs[0]
            paragraph._p.style = styles[label]  # By its id, since a look-up by name for every cell is slow.
            paragraph.add_run(_clean(words.strip())).bold = True if number == 0 else None
            if number < (len(block.rows) if len(block.rows) <= _SHORT_TABLE else 2):
                paragraph.paragraph_format.keep_with_next = True
            if words.startswith("  "):
                paragraph.paragraph_format.left_indent = Pt(9)
            if number in (0, len(block.rows)):
                borders = _element(cell._tc.get_or_add_tcPr(), "tcBorders")
                for edge in ("top", "bottom") if number == 0 else ("bottom",):
                    _element(borders, edge, val="single", sz="6")


def _picture(file: Any, block: Picture) -> None:
    paragraph = file.add_paragraph()
    picture = paragraph.add_run().add_picture(io.BytesIO(block.rendered("png")))
    shrink = min(1.0, _WIDTH / picture.width.inches, _HEIGHT / picture.height.inches)
    picture.width, picture.height = int(picture.width * shrink), int(picture.height * shrink)
    paragraph.paragraph_format.keep_with_next = True
    paragraph.paragraph_format.space_before = file.styles["Caption"].paragraph_format.space_before
    file.add_paragraph(_clean(block.caption), "Caption")


def _text(file: Any, block: Text) -> None:
    paragraph = file.add_paragraph(style={"note": "Note", "code": "Code", "failed": "Warning"}.get(block.kind))
    if block.lead and not block.words:
        paragraph.paragraph_format.keep_with_next = True
    if block.lead:
        paragraph.add_run(_clean(block.lead) + " ").bold = True
    paragraph.add_run(_clean(block.words))


def render(document: Document) -> bytes:
    file = require("docx", "report", "A Word report").Document()
    _styles(file)
    file.core_properties.title = _clean(document.title)[:255]
    file.core_properties.author = ""
    file.core_properties.comments = ""
    file.core_properties.created = file.core_properties.modified = datetime.now(UTC)
    file.add_heading(_clean(document.title), 0)
    _text(file, Text(document.subtitle, "note"))
    for part in document.parts:
        file.add_heading(part.title, 1)
        for block in part.blocks:
            if isinstance(block, Table):
                _table(file, block)
            elif isinstance(block, Picture):
                _picture(file, block)
            else:
                _text(file, block)
    file.save(content := io.BytesIO())
    return content.getvalue()
