"""What a user can say about how files are read. Whatever is left as None is guessed."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from mergeable.core import checks
from mergeable.core.errors import BadTypeError, BadValueError

FORMATS = ("parquet", "csv", "jsonl", "lines", "json", "log", "arrow", "orc")
TYPES = ("text", "int", "float", "bool", "date", "timestamp")
WHITESPACE = " "  # As a delimiter, this stands for any run of spaces and tabs.

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE}


@dataclass
class Options:
    """docs/files.md describes each."""

    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    names: Sequence[str] | None = None
    skip_rows: int | None = None
    comment: str | None = None
    quote: str = '"'
    trim: bool = True
    null: Sequence[str] = ()
    types: Mapping[Any, str] = field(default_factory=dict)
    block_size: int = 64 * 2**20
    storage_options: Mapping[str, Any] = field(default_factory=dict)
    date_format: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        known = [option.name for option in fields(cls)]
        for name in given:
            if name not in known:
                raise BadTypeError(f"unknown option {name!r}; the options are {', '.join(known)}")
        return cls(**given)

    def __post_init__(self) -> None:
        self.delimiter = _DELIMITER_NAMES.get(self.delimiter or "", self.delimiter)
        self.null = [self.null] if isinstance(self.null, str) else list(self.null)
        checks.choice("format", self.format, (None, *FORMATS))
        checks.choice("decimal", self.decimal, (None, ".", ","))
        for kind in self.types.values():
            checks.choice("a column's type", kind, TYPES)
        for name, mark in (("delimiter", self.delimiter), ("quote", self.quote or None)):
            if mark is not None and (len(mark.encode()) != 1 or mark in "\r\n"):
                raise BadValueError(f"{name} must be one ASCII character, not {mark!r}")
        if self.date_format is not None and "%" not in self.date_format:
            raise BadValueError(
                f"date_format is a pattern such as %d/%m/%Y, not {self.date_format!r}"
            )
        if self.skip_rows is not None:
            checks.integer("skip_rows", self.skip_rows, 0)
        checks.integer("block_size", self.block_size, 1, 2**62)
        try:
            self.encoding = self.encoding and codecs.lookup(self.encoding).name
        except LookupError:
            raise BadValueError(f"unknown encoding {self.encoding!r}") from None
