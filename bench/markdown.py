"""Tables written into the docs, between ``<!-- name -->`` and ``<!-- end -->``."""

import argparse
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write(page: str, name: str, text: str) -> None:
    path = DOCS / page
    pattern = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    content, count = pattern.subn(lambda found: f"{found[1]}{text}\n{found[2]}", path.read_text(encoding="utf-8"))
    if count != 1:
        raise ValueError(f"{path} must have one place for {name!r}, but has {count}")
    path.write_text(content, encoding="utf-8")
    print(f"{name}\n{text}\n", flush=True)


def write_studies(about: str | None, parts: Sequence[Callable[[int, int], str]], samples: int) -> None:
    """The command line of a script whose ``parts`` each take the samples and the workers, and give a table."""
    by_name, parser = {part.__name__: part for part in parts}, argparse.ArgumentParser(description=about)
    parser.add_argument("--only", nargs="+", choices=by_name, default=by_name, help="rerun only these tables")
    parser.add_argument("--samples", type=int, default=samples)
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: one on each core)")
    flags = parser.parse_args()
    for name in flags.only:
        write("validation.md", name.replace("_", " "), by_name[name](flags.samples, flags.jobs))
