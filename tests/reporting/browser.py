"""The report in a real browser: ``pytest tests/reporting/browser.py``.

It needs Chromium, so its name keeps it apart.
"""

import json
import re
import shutil
import subprocess

import pytest

import fastpseudo as fp
from tests.support import analyse, cohort

MEASURE = """<script>onload = () => document.title = JSON.stringify({
    overflow: document.documentElement.scrollWidth - innerWidth,
    loaded: performance.getEntriesByType("resource").length,
    figures: [...document.querySelectorAll("figure > svg")].map(svg => svg.getBoundingClientRect().width)})</script>"""


def chromium(*flags):
    program = shutil.which("chromium") or shutil.which("google-chrome")
    assert program, "install Chromium"
    return subprocess.run(
        [program, "--headless", "--no-sandbox", *flags], capture_output=True, text=True, timeout=120
    ).stdout


@pytest.mark.parametrize("arms", [2, 6])
def test_wide_narrow_and_printed(tmp_path, arms):
    data = cohort(1500, arms).assign(arm=lambda d: d["arm"].map(lambda arm: f"Лучевая терапия, схема номер {arm}"))
    path = fp.report(analyse("pseudo", data), tmp_path / "a.html")
    chromium(f"--print-to-pdf={tmp_path / 'a.pdf'}", path.as_uri())
    assert (tmp_path / "a.pdf").read_bytes().count(b"/Type /Page\n") >= 4
    path.write_text(path.read_text(encoding="utf-8") + MEASURE, encoding="utf-8")
    for width in (500, 1400):
        found = json.loads(
            re.search("<title>(.*?)</title>", chromium(f"--window-size={width},900", "--dump-dom", path.as_uri()))[1]
        )
        assert found["overflow"] <= 0 and found["loaded"] == 0
        assert len(found["figures"]) == 4 and all(250 < size <= width for size in found["figures"])
