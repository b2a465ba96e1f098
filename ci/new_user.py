"""What a new user does first, run against the installed package in an empty folder."""

import importlib.util
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

README = Path(__file__).resolve().parent.parent / "README.md"

WITHOUT_HEAVY_IMPORTS = """
import sys
import mergeable as mg
assert mg.load("today.sketch")["planes"].add("N3").estimate() == 3
assert not {"dask", "pandas", "pyarrow"} & set(sys.modules)
"""


def python(*arguments):
    return subprocess.check_output([sys.executable, *arguments], text=True, encoding="utf-8")


def try_everything():
    python("-c", re.search(r"```python\n(.*?)```", README.read_text("utf-8"), re.DOTALL)[1])
    python("-c", WITHOUT_HEAVY_IMPORTS)
    Path("flights.csv").write_text("plane,delay\nN1,4\nN2,30\n")
    python("-m", "mergeable", "profile", "flights.csv", "--html", "flights.html")
    python("-m", "mergeable", "build", "flights.csv", "-s", "planes=hll(plane)", "-o", "day.sketch")
    assert python("-m", "mergeable", "query", "day.sketch", "planes", "distinct").strip() == "2"
    package = Path(importlib.util.find_spec("mergeable").origin).parent
    assert "site-packages" in package.parts and (package / "py.typed").exists()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            try_everything()
        finally:
            os.chdir(README.parent)
