"""Reading a report back."""

import html
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tables, self.tags, self.links, self._cell = {}, set(), [], False
        self.text = Path(path).read_text(encoding="utf-8")
        self.feed(self.text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name.endswith(("src", "href"))]
        if tag == "table":
            self._rows = self.tables[dict(attributes)["id"]] = []
        elif tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._cell = True
            self._rows[-1].append("")

    def handle_endtag(self, tag):
        self._cell = False

    def handle_data(self, text):
        if self._cell:
            self._rows[-1][-1] += text

    def words(self, before="Supplement</h2>"):
        """The text without the figures, and by default without the supplement."""
        text = re.sub(r"<svg.*?</svg>|<style.*?</style>", " ", self.text.partition(before)[0], flags=re.S)
        return html.unescape(" ".join(re.sub(r"<[^>]+>", " ", text).split()))

    def column(self, key, start):
        head, *rows = self.tables[key]
        position = next(at for at, name in enumerate(head) if name.startswith(start))
        return [row[position] for row in rows]


def assert_shows(rows, table):
    """Each number to the digits that it is printed with."""
    assert np.shape(rows[1:]) == table.shape and table.size
    for cell, value in zip(np.ravel(rows[1:]), table.astype(object).to_numpy().ravel(), strict=True):
        if isinstance(value, str):
            assert cell == value
        elif cell in ("<0.001", "not reached", "no limit", "∞", "-∞"):
            assert value < 0.001 if cell == "<0.001" else np.isinf(value)
        else:
            assert abs(float(cell.replace(",", "")) - value) <= 0.5001 * 10.0 ** -len(cell.partition(".")[2]), (
                cell,
                value,
            )


def assert_intervals(cells, table, factor=1.0):
    """Cells such as "21.3 (19.4 to 23.4)", apart from the reference's."""
    parts = [re.fullmatch(r"(.*) \((.*) to (.*)\)", cell).groups() for cell in cells if cell != "Reference"]
    assert_shows([None, *parts], factor * table[["estimate", "lower", "upper"]])
