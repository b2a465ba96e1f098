"""docs/tutorial.md runs as written in an empty folder, and prints what the page shows.

After a change to the page or to an answer, `python tests/test_tutorial.py` rewrites the page's
output and its pictures.
"""

import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image
from support import ROOT

PAGE = ROOT / "docs" / "tutorial.md"
PICTURES = ["retention.png", "rolling.png"]


def rerun(page):
    """The page, with each block of text replaced by all that was printed since the last one."""
    names = {"__name__": "tutorial"}
    printed = io.StringIO()
    shell = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    def run(block):
        language, code = block.groups()
        if language == "python":
            with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
                exec(compile(code, PAGE.name, "exec"), names)
        elif language == "sh":
            done = subprocess.run(
                ["sh", "-ec", code],
                env=shell,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
            assert done.returncode == 0, done.stdout
            printed.write(done.stdout)
        else:
            lines = printed.getvalue().splitlines()
            printed.seek(0)
            printed.truncate()
            return "\n".join(["```text", *map(str.rstrip, lines), "```"])
        return block[0]

    matplotlib.use("agg")
    result = re.sub(r"```(\w+)\n(.*?)```", run, page, flags=re.DOTALL)
    assert not printed.getvalue()
    return result


def test_the_tutorial_prints_what_its_page_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = PAGE.read_text("utf-8")
    assert rerun(page).splitlines() == page.splitlines()
    assert sorted(path.name for path in tmp_path.glob("*.png")) == PICTURES


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        PAGE.write_text(rerun(PAGE.read_text("utf-8")), "utf-8")
        for name in PICTURES:  # A palette makes a picture a third of the size.
            picture = Image.open(name).convert("RGB").quantize(128, dither=Image.Dither.NONE)
            picture.save(PAGE.parent / "images" / name, optimize=True)
