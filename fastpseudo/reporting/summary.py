"""A summary as facts, tables and notes, laid out for a terminal or for a notebook."""

import html
import textwrap
from dataclasses import dataclass

import pandas as pd

from .numbers import LABELS, formatted

_WIDTH = 100


@dataclass(frozen=True)
class Section:
    """One table, with its ``key`` in JSON and the ``kind`` of its rows in CSV."""

    key: str
    kind: str
    title: str
    table: pd.DataFrame


@dataclass(frozen=True, kw_only=True)
class Summary:
    title: str
    facts: dict[str, str]
    sections: list[Section]
    notes: list[str]
    warnings: list[str]
    checks: pd.DataFrame | None = None
    same_scale: bool = True

    def text(self) -> str:
        margin = max(map(len, self.facts)) + 2
        lines = [self.title, ""]
        for name, fact in self.facts.items():
            for position, line in enumerate(fact.split("\n")):
                start = (name if position == 0 else "").ljust(margin)
                lines.append(
                    textwrap.fill(
                        line, _WIDTH, initial_indent=start, subsequent_indent=" " * margin, break_on_hyphens=False
                    )
                )
        for section in self.sections:
            columns = [
                [(cell.ljust if column[0] in LABELS else cell.rjust)(max(map(len, column))) for cell in column]
                for column in formatted(section.table, self.same_scale)
            ]
            lines += ["", section.title, *("  " + "  ".join(row) for row in zip(*columns, strict=True))]
        if notes := self.notes + self.warnings:
            lines += ["", *(textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in notes)]
        return "\n".join(lines)

    def html(self) -> str:
        def safe(text: str) -> str:
            # A notebook would read text between dollar signs as mathematics.
            return html.escape(text).replace("$", "<span>$</span>").replace("\n", "<br>")

        def row(cells: tuple[str, ...], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{safe(cell)}</{tag}>" for cell in cells) + "</tr>"

        left = 'style="text-align: left; vertical-align: top"'
        facts = "".join(
            f"<tr><th {left}>{name}</th><td {left}>{safe(fact)}</td></tr>" for name, fact in self.facts.items()
        )
        parts = [f"<h4>{safe(self.title)}</h4>", f"<table>{facts}</table>"]
        for section in self.sections:
            head, *body = zip(*formatted(section.table, self.same_scale), strict=True)
            cells = "".join(row(cells, "td") for cells in body)
            parts.append(
                f"<p><b>{safe(section.title)}</b></p>"
                f"<table><thead>{row(head, 'th')}</thead><tbody>{cells}</tbody></table>"
            )
        return "<div>" + "".join(parts + [f"<p>{safe(note)}</p>" for note in self.notes + self.warnings]) + "</div>"
