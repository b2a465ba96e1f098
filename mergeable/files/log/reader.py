"""A web server's access log, in the common or the combined format of Apache and nginx."""

import re

import pyarrow.compute as pc

from mergeable.files.fields.parsing import with_nulls
from mergeable.files.options import Options
from mergeable.files.reader import Cells
from mergeable.files.text.reader import Head, TextReader
from mergeable.files.text.window import LineError, split_lines

_QUOTED = r'(?:[^"\\]|\\.)*'
_ENTRY = (
    r"^(?:\S+:\d+ )?(?P<ip>\S+) (?P<ident>\S+) (?P<user>.+?) "  # perhaps after a virtual host
    r"\[(?P<time>\d+/[A-Za-z]+/\d+:[^\]]+)\] "
    rf'"(?P<request>{_QUOTED})" (?P<status>\d+|-) (?P<bytes>\d+|-)'
    rf'(?: "(?P<referer>{_QUOTED})" "(?P<agent>{_QUOTED}))?'  # further fields are passed over
)
_REQUEST = r"^(?P<method>[A-Z]+) (?P<path>.*?)(?: (?P<protocol>HTTP/\S+))?$"
_FIELDS = "ip ident user time request method path protocol status bytes referer agent"


def is_entry(line: str) -> bool:
    return re.match(_ENTRY, line[:10_000]) is not None


class LogReader(TextReader):
    typed = False
    usual_types = {"time": "timestamp"}  # noqa: RUF012

    def __init__(self, head: Head, options: Options) -> None:
        super().__init__(head, options)
        self.names, self.skipped = list(_FIELDS.split()), options.skip_rows or 0

    def parse(self, chunk: bytes) -> Cells:
        lines = pc.ascii_trim_whitespace(split_lines(chunk))
        entries, filled = pc.extract_regex(lines, _ENTRY), pc.not_equal(lines, "")
        if (odd := pc.index(pc.and_(filled, entries.is_null()), True).as_py()) >= 0:
            problem = f"{lines[odd].as_py()!r:.80} is no entry of an access log; see --format"
            raise LineError(problem, b"\n" * odd)
        entries, names = entries.filter(filled), list(map(self.name_at, self.needed()))
        fields = dict(zip(entries.type.names, entries.flatten(), strict=True))
        if not fields.keys() >= set(names):
            requests = pc.extract_regex(fields["request"], _REQUEST)
            fields |= zip(requests.type.names, requests.flatten(), strict=True)
        return len(entries), {p: with_nulls(fields[self.name_at(p)], ["-"]) for p in self.needed()}
