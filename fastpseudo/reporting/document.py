"""A report as a list of blocks, which the HTML and the Word writers lay out."""

from dataclasses import dataclass, field
from typing import Any

from . import style


@dataclass(frozen=True)
class Text:
    """This is a paragraph. ``kind`` is "plain", "note", "failed" or "code". ``lead`` goes first, in bold."""

    words: str
    kind: str = "plain"
    lead: str = ""


@dataclass(frozen=True)
class Table:
    """This is a table of text. ``key`` names it for programs. The columns that are ``labels`` are set flush left."""

    key: str
    number: str
    title: str
    heading: list[str]
    rows: list[list[str]]
    labels: list[bool]

    @property
    def caption(self) -> str:
        return f"{self.number}. {self.title}"


@dataclass(frozen=True)
class Picture:
    caption: str
    figure: Any

    def rendered(self, form: str) -> bytes:
        return style.rendered(self.figure, form, 200, metadata={"Software" if form == "png" else "Creator": None})


@dataclass(frozen=True)
class Part:
    title: str
    blocks: list[Text | Table | Picture] = field(default_factory=list)


@dataclass(frozen=True)
class Document:
    title: str
    subtitle: str
    parts: list[Part]
