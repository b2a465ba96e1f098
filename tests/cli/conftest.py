import json
import shlex

import pytest

from mergeable.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder. Returns what it printed, or its one line of error."""
    monkeypatch.chdir(tmp_path)

    def run(line, fails=False):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        out, run.notes = capsys.readouterr()
        assert bool(stop.value.code) == fails, run.notes
        assert not fails or (not out and run.notes.count("\n") == 1)
        return run.notes if fails else out

    return run


@pytest.fixture
def ask(run):
    """As `run`, with --json, and returns the parsed answer."""
    return lambda line: json.loads(run(f"{line} --json"))
