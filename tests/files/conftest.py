import pytest

from mergeable.dask import sketch


@pytest.fixture
def read(tmp_path):
    def read(content, plan, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sketch(path, plan, **options).compute(scheduler="sync")

    return read
