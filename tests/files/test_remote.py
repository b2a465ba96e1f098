"""Remote stores, on servers that these tests start on the loopback address."""

import io
import re
import tarfile
import threading
import traceback
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import dask
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import s3fs
from support import counts

import mergeable as mg
from mergeable.cli import main
from mergeable.dask import sketch

TOP = mg.MisraGries()


def as_parquet(table, **options):
    pq.write_table(table, buffer := io.BytesIO(), **options)
    return buffer.getvalue()


@pytest.fixture(scope="module")
def s3(s3_mock):
    """A way to put an object, and the options that reach it."""
    client, options = s3_mock
    client.create_bucket(Bucket="bucket")
    return lambda name, data: client.put_object(Bucket="bucket", Key=name, Body=data), options


def test_a_listing_is_fresh(s3):
    put, options = s3
    for day in (1, 2):
        put(f"days/{day}.csv", b"a\n7\n")
        for place in ("s3://bucket/days", "s3://bucket/days/*.csv"):
            assert sketch(place, TOP.on("a"), storage_options=options).compute().n == day


def test_only_the_needed_bytes_are_fetched(s3, monkeypatch):
    (put, options), fetched, fetch = s3, [], s3fs.S3File._fetch_range
    monkeypatch.setattr(
        s3fs.S3File, "_fetch_range", lambda *a: fetched.append(len(d := fetch(*a))) or d
    )
    columns = np.random.default_rng(0).random((10, 200_000))
    put("a.parquet", as_parquet(pa.table(list(columns), list("abcdefghij")), row_group_size=50_000))
    put("a.csv", b"a,b\n" + b"1,abcdefghijklmnopqrstuvwxyz\n" * 10**6)
    for name, most, rows in (("a.parquet", 2.6e6, 200_000), ("a.csv", 33e6, 10**6)):
        lazy = sketch(f"s3://bucket/{name}", TOP.on("a"), storage_options=options, block_size=2**23)
        assert sum(fetched) < 400_000
        assert lazy.compute().n == rows
        assert sum(fetched) < most
        fetched.clear()


def test_an_object_that_is_replaced(s3):
    put, options = s3
    put("b.csv", b"a,b\n" + b"1,2\n" * 100)
    whole, divided = (
        sketch("s3://bucket/b.csv", TOP.on("a"), storage_options=options, block_size=size)
        for size in (2**20, 100)
    )
    put("b.csv", b"b,a\n" + b"1,2\n" * 100)
    assert counts(whole.compute()) == {2: 100}
    with pytest.raises(ValueError, match=r"s3://bucket/b\.csv: the file has changed"):
        divided.compute()


def test_members_of_archives_that_look_alike(tmp_path):
    for value in (1, 2):
        with tarfile.open(tmp_path / f"{value}.tar", "w") as archive:
            (member := tarfile.TarInfo("data.csv")).size = 4
            archive.addfile(member, io.BytesIO(b"a\n%d\n" % value))
    places = [f"tar://data.csv::{tmp_path}/{value}.tar" for value in (1, 2)]
    results = dask.compute(*(sketch(place, TOP.on("a")) for place in [*places, places]))
    assert list(map(counts, results)) == [{1: 1}, {2: 1}, {1: 1, 2: 1}]


PAGES = {
    "u.tsv": b"name\tcity\n" + b"ann\trome\n" * 50_000,
    "u.parquet": as_parquet(pa.table({"name": ["ann"] * 50_000, "city": ["rome"] * 50_000})),
}


class Handler(BaseHTTPRequestHandler):
    """The path's first part says what the server can do."""

    def do_GET(self):
        _, manner, name = self.path.partition("?")[0].split("/")
        if name not in PAGES:
            return self.send_error(404 if name == "missing" else 403)
        data, asked = PAGES[name], re.match(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        self.send_response(206 if (part := manner == "ranges" and asked) else 200)
        if part:
            self.send_header("Content-Range", f"bytes {asked[1]}-{asked[2]}/{len(data)}")
            data = data[int(asked[1]) : int(asked[2]) + 1]
        if manner != "bare":
            self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(data)

    def do_HEAD(self):
        self.do_GET()

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def host():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.handle_error = lambda *arguments: None  # a reader hangs up once it has the head
        threading.Thread(target=server.serve_forever).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("manner", ["ranges", "length", "bare"])
@pytest.mark.parametrize("name", PAGES)
def test_web_servers(host, manner, name):
    result = sketch(f"http://{host}/{manner}/{name}?sig=a/b=c", TOP, block_size=10**5).compute()
    assert counts(result) == {("ann", "rome"): 50_000}


@pytest.mark.parametrize("name", ["u.tsv", "missing", "forbidden"])
def test_no_message_shows_a_secret(host, name, capsys, tmp_path):
    secret = "hunter" + "2"
    url = f"http://ann:{secret}@{host}/ranges/{name}?sig={secret}"
    for attempt in (lambda: sketch(url, TOP.on("age")).compute(), lambda: mg.load(url)):
        with pytest.raises((mg.SketchError, OSError), match=name) as caught:
            attempt()
        assert secret not in "".join(traceback.format_exception(caught.value))
    with pytest.raises(SystemExit):
        main(["profile", url, "--html", str(page := tmp_path / "page.html")])
    assert secret not in "".join([*capsys.readouterr(), page.read_text() if page.exists() else ""])
