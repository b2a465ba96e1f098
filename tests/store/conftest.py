import pytest
from visits import BY, PLAN

from mergeable.store import Store, layout, reading


@pytest.fixture
def store(tmp_path):
    return Store.create(tmp_path / "cube", PLAN, BY)


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "logs").mkdir()
    return (tmp_path / "logs").resolve()


@pytest.fixture
def small_partitions(monkeypatch):
    """A partition then holds about three of the tests' files."""
    monkeypatch.setattr(layout, "PARTITION_BYTES", 6800)


@pytest.fixture
def readings(monkeypatch):
    """The paths of the parts that each task of a lazy table has read, and the columns."""
    seen = []
    read_parts = reading.read_parts

    def spy(folder, parts, schema, *rest):
        seen.append(({part.path for part in parts}, schema.names))
        return read_parts(folder, parts, schema, *rest)

    monkeypatch.setattr(reading, "read_parts", spy)
    return seen
