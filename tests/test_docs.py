"""The docs against the code."""

import inspect
import re
import shlex

import matplotlib.pyplot as plt
import pytest

import fastpseudo as fp
import fastpseudo_kernels
from fastpseudo.cli import main
from tests.support import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if EXAMPLE.search(text)])
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {}
    for code, shown in EXAMPLE.findall(TEXTS[page]):
        exec(code, names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
    plt.close("all")


def test_the_command_line_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fp.simulate.registry(5000).to_csv("cohort.csv")
    commands = re.findall(r"^fastpseudo (.*)", TEXTS["api.md"].replace("\\\n", ""), re.MULTILINE)
    assert [main(shlex.split(command)) for command in commands] == [0, 0]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        path = PAGES[page].parent / (target or page)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    ("module", "page"), [(fp, "api.md"), (fp.simulate, "api.md"), (fastpseudo_kernels, "kernels.md")]
)
def test_every_public_name_is_documented(module, page):
    for name in module.__all__:
        value = getattr(module, name)
        assert re.search(rf"[`.]{name}\b", TEXTS[page]) and value.__doc__, name
        members = vars(value).items() if inspect.isclass(value) else []
        for member, function in [(name, value), *members]:
            if inspect.isfunction(function) and not member.startswith("_"):
                assert re.search(rf"[`.]{member}\b", TEXTS[page]), member
                for parameter in inspect.signature(function).parameters.keys() - {"self"}:
                    assert re.search(rf"\b{parameter}\b", function.__doc__), (member, parameter)
