"""A web server's access log, in the common or the combined format of Apache and nginx."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from mergeable.files.fields.parsing import with_nulls
from mergeable.files.options import Options
from mergeable.files.text.encodings import require_utf8
from mergeable.files.text.reader import Head, Parsed, TextReader
from mergeable.files.text.window import LineError

_QUOTED = r'(?:[^"\\]|\\.)*'
_ENTRY = (
    r"^(?:\S+:\d+ )?(?P<ip>\S+) (?P<ident>\S+) (?P<user>.+?) "  # A virtual host may come first.
    r"\[(?P<time>\d+/[A-Za-z]+/\d+:[^\]]+)\] "
    rf'"(?P<request>{_QUOTED})" (?P<status>\d+|-) (?P<bytes>\d+|-)'
    rf'(?: "(?P<referer>{_QUOTED})" "(?P<agent>{_QUOTED}))?'  # Any further fields are ignored.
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
        self.names = _FIELDS.split()
        self.skipped = options.skip_rows or 0

    def parse(self, text: memoryview, is_last: bool) -> Parsed:
        whole = require_utf8(text)
        newlines = pc.count_substring(whole, "\n")[0].as_py()
        lines = pc.split_pattern(whole, "\n" if newlines else "\r").flatten()
        lines = pc.ascii_trim_whitespace(lines)
        filled = pc.binary_length(lines).cast(pa.bool_())
        entries = pc.extract_regex(lines, _ENTRY)
        if len(odd := pc.indices_nonzero(pc.and_(filled, entries.is_null()))):
            line = odd[0].as_py()
            problem = f"{lines[line].as_py()!r:.80} is no entry of an access log; see --format"
            raise LineError(problem, b"\n" * line)
        entries = entries.filter(filled)
        names = {place: self.name_at(place) for place in self.needed()}
        fields = dict(zip(entries.type.names, entries.flatten(), strict=True))
        if not fields.keys() >= set(names.values()):
            requests = pc.extract_regex(fields["request"], _REQUEST)
            fields |= zip(requests.type.names, requests.flatten(), strict=True)
        arrays = {place: with_nulls(fields[name], ["-"]) for place, name in names.items()}
        return Parsed((len(entries), arrays), len(text), newlines)
