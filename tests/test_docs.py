"""The Python in the README and the docs runs. The blocks of one page share their names."""

import re
import subprocess
import sys

import pytest
from support import ROOT

PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if page.name != "tutorial.md"  # test_tutorial.py runs that, with its commands.
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("page", PAGES)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(PAGES[page]), page, "exec"), {"__name__": "page"})


def test_the_reference_has_every_public_name(tmp_path):
    subprocess.run([sys.executable, ROOT / "docs" / "reference.py", tmp_path], check=True)
    pages = "".join(page.read_text("utf-8") for page in tmp_path.rglob("*.html"))
    anchors = set(re.findall(r' id="([\w.]+)"', pages))
    record = (ROOT / "tests" / "golden" / "interface.txt").read_text()
    record = re.sub(r"(?m)^mergeable\.([a-z]+\.)?", "", record)
    names = set(
        re.findall(r"(?m)^([\w.]+)[(:]", record.replace("DataFrame.sketch", "SketchAccessor"))
    )
    assert len(names) > 150 and names <= anchors


def test_the_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([\w./-]+)\)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
