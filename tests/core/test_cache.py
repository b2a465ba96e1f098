"""The kernel cache saves time, and never decides whether a call works or what it answers."""

import errno
import importlib.util
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from support import ROOT, python

SOURCE = """
from mergeable.core.jit import inline, kernel

STEP = 1

@inline
def helper(x):
    return x + STEP

@kernel
def shifted(x):
    return helper(x) * 2
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports a kernel afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(source=SOURCE):
        (path := tmp_path / "shifting.py").write_text(source)
        spec = importlib.util.spec_from_file_location("shifting", path)
        monkeypatch.setitem(sys.modules, "shifting", importlib.util.module_from_spec(spec))
        spec.loader.exec_module(sys.modules["shifting"])
        return sys.modules["shifting"].shifted

    return load


def compiled(kernel):
    return sum(kernel.stats.cache_misses.values())


def test_numba_uses_this_cache(load, tmp_path):
    first = load()
    assert (first(1), first(0.5), compiled(first)) == (4, 3.0, 2)
    second = load()
    assert (second(0.5), second(1), compiled(second)) == (3.0, 4, 0)
    assert [path.suffix for path in (tmp_path / "cache").glob("*/*")] == [".kernel"] * 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda data, other: b"",
        lambda data, other: data[: len(data) // 2],
        lambda data, other: data[:999] + bytes([data[999] ^ 1]) + data[1000:],
        lambda data, other: other,
    ],
    ids=["emptied", "cut short", "one bit", "another signature's"],
)
def test_a_damaged_entry_is_compiled_again(load, tmp_path, damage):
    kernel = load()
    kernel(1), kernel(0.5)
    contents = {path: path.read_bytes() for path in tmp_path.rglob("*.kernel")}
    for path, other in zip(contents, reversed(contents), strict=True):
        path.write_bytes(damage(contents[path], contents[other]))
    for expected in (2, 0):
        kernel = load()
        assert (kernel(1), kernel(0.25), compiled(kernel)) == (4, 2.5, expected)


@pytest.mark.parametrize(("old", "new"), [("STEP = 1", "STEP = 2"), ("x + STEP", "x + 2")])
def test_an_edit_to_a_helper_or_a_constant_is_noticed(load, old, new):
    assert (load()(1), load(SOURCE.replace(old, new))(1), load()(1)) == (4, 6, 4)


def test_a_full_disk_means_compiling_in_memory(load, tmp_path, monkeypatch):
    def write_bytes(path, data):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    assert load()(1) == 4
    assert not list((tmp_path / "cache").glob("*/*"))


def test_a_bundle_is_whole_when_no_file_can_be_written(tmp_path):
    code = """
import resource, signal, mergeable as mg
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
bundle = mg.Bundle(a=mg.Tidemark(), b=mg.CountMin()).update(range(10))
print(bundle.n, bundle["a"].n, bundle["b"].estimate(3))
"""
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "10 10 1"


def test_cold_processes_save_different_signatures_at_once(load, tmp_path):
    load()
    code = "import sys, numpy; sys.path.append(sys.argv[1]); from shifting import shifted; "
    code += "print(shifted(numpy.dtype(sys.argv[2]).type(1.5)))"
    dtypes, folder = ["int64", "float64", "float32"], str(tmp_path / "cache")
    with ThreadPoolExecutor(3) as pool:
        answers = pool.map(
            lambda dtype: python(code, tmp_path, dtype, NUMBA_CACHE_DIR=folder), dtypes
        )
        assert list(answers) == ["4", "5.0", "5.0"]
    kernel = load()
    assert [kernel(np.dtype(dtype).type(2.5)) for dtype in dtypes] == [6, 7, 7]
    assert compiled(kernel) == 0


def test_no_other_file_uses_numbas_core():
    sources = (ROOT / "mergeable").rglob("*.py")
    assert [p.name for p in sources if re.search(r"numba\.core", p.read_text())] == ["cache.py"]
