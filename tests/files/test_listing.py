"""Which files a folder or a glob stands for."""

import fsspec
import pytest
from support import counts

import mergeable as mg
from mergeable.dask import sketch

SPARK = [
    "a.txt",
    "_SUCCESS",
    "day/b.txt",
    "day/_c.txt",
    "_k=1/d.txt",
    "_temporary/0/e.txt",
    "_temporary/_f.txt",
    "day/.staging/g.txt",
]


def names_read(location):
    """Each file holds its own name, so the counts say how often each was read."""
    found = counts(sketch(str(location), mg.MisraGries()).compute(scheduler="sync"))
    return " ".join(name for name in sorted(found) for _ in range(found[name]))


def write(root, paths):
    for path in paths:
        with fsspec.open(f"{root}/{path}", "w") as file:
            file.write(path.rpartition("/")[2].removesuffix(".txt") + "\n")


@pytest.mark.parametrize("scheme", ["", "memory:/"])
@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("", "a b d"),
        ("*", "a b d"),
        ("**", "a b d"),
        ("**/*.txt", "a b d"),
        ("*/*", "b d"),
        ("*/**/*.txt", "b d"),
        ("*/_*", "_c"),
        ("**/_*.txt", "_c"),
        ("_temporary", "e"),
        ("_temp*/*/*.txt", "e"),
        ("**/.staging/*", "g"),
    ],
)
def test_hidden_names_are_skipped_at_every_level_unless_asked_for(tmp_path, scheme, pattern, names):
    root = f"{scheme}{tmp_path}/.cache/sp"
    write(root, SPARK)
    assert names_read(f"{root}/{pattern}") == names


@pytest.mark.parametrize("pattern", ["", "*", "*/*.txt", "**/*.txt", "?/?.txt"])
def test_links_to_folders_are_followed(tmp_path, caplog, pattern):
    write(tmp_path, ["d/a/a.txt", "elsewhere/b.txt"])
    (tmp_path / "d" / "b").symlink_to("../elsewhere")
    assert names_read(tmp_path / "d" / pattern) == "a b"
    assert not caplog.text


@pytest.mark.parametrize("pattern", ["", "*", "**/*.txt"])
def test_loops_of_links_end_and_count_nothing_twice(tmp_path, caplog, pattern):
    write(tmp_path, ["d/a/a.txt", "d/b/b.txt", "outside.txt"])
    for link, target in {"self": ".", "up": "..", "a/to_b": "../b", "b/to_a": "../a"}.items():
        (tmp_path / "d" / link).symlink_to(target)
    assert names_read(tmp_path / "d" / pattern) == "a b"
    assert "d/up is skipped" in caplog.text


def test_a_folder_with_two_names_counts_once_under_its_own(tmp_path, caplog):
    (tmp_path / "day=2").mkdir()
    (tmp_path / "day=2" / "a.csv").write_text("x,y\n1,1\n")
    (tmp_path / "current").symlink_to("day=2")
    assert counts(sketch(tmp_path, mg.MisraGries().on("day")).compute()) == {2: 1}
    assert "current is the same folder as" in caplog.text


def test_a_link_that_leads_nowhere_is_named(tmp_path, caplog):
    write(tmp_path, ["a/a.txt"])
    (tmp_path / "b").symlink_to("unmounted")
    assert names_read(tmp_path / "*/*.txt") == "a"
    assert f"{tmp_path}/b is skipped" in caplog.text
    with pytest.raises(FileNotFoundError, match=f"{tmp_path}/b"):
        names_read(tmp_path)


def test_a_glob_below_a_folder_with_brackets_in_its_name(tmp_path):
    (tmp_path / "[old]").mkdir()
    (tmp_path / "[old]" / "a.txt").write_text("a\n")
    assert names_read(tmp_path / "[old]" / "*.txt") == "a"
