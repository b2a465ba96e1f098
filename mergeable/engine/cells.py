"""A `Flat`'s groups as compact cells, each of which stands alone. See docs/format.md.

A cell is one group's row of the columns that `Flat.dump` gives, so a column of cells is loaded,
with every check, by `Flat.load`. Each kind of field here carries one kind of column across.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from mergeable.codec import envelope
from mergeable.codec.cursors import Reader, Writer
from mergeable.codec.fields import Budget, Fields
from mergeable.core.arrays import Array, run_sums, starts
from mergeable.core.jit import address, i64, kernel, load8, load32, load64, same_bytes, store64, u64
from mergeable.core.varints import read_varint
from mergeable.engine.keytable import KeyTable
from mergeable.values.keys import Buffers, Keys, locate
from mergeable.values.kinds import Kind
from mergeable.values.xxh3 import SCRATCH_WORDS, hash_bytes

Columns = dict[str, Any]
_CHECKSUM = 8
_MAGIC = int.from_bytes(envelope.MAGIC, "little")
_MARK, _START = envelope.CELL[-1], len(envelope.CELL)


class Spans(NamedTuple):
    """Some cells of a column: the fields of each lie between two places in `data`."""

    data: Array
    firsts: Array
    ends: Array


class Field(Protocol):
    @property
    def name(self) -> str: ...

    def write(self, columns: Columns, count: int, writer: Writer) -> None: ...

    def read(self, reader: Reader, columns: Columns) -> None: ...


@dataclass(frozen=True)
class Number:
    """One varint, which is zero for the default."""

    name: str
    dtype: Any = np.int64
    default: Any = 0

    def write(self, columns: Columns, count: int, writer: Writer) -> None:
        writer.varints(self.words(columns, count))

    def words(self, columns: Columns, count: int) -> Array:
        numbers = columns.get(self.name, np.full(count, self.default))
        return _as_words(numbers.astype(self.dtype, copy=False)) ^ self._mask()

    def read(self, reader: Reader, columns: Columns) -> None:
        if (words := reader.varints()).any():
            columns[self.name] = _as_numbers(words ^ self._mask(), self.dtype)

    def _mask(self) -> Any:
        return _as_words(np.array([self.default], self.dtype))[0]


@dataclass(frozen=True)
class Extras:
    """Rare numbers, at the end of a cell. While all of a group's are zero, they take no bytes."""

    numbers: tuple[Number, ...]
    name: str = "extras"

    def write(self, columns: Columns, count: int, writer: Writer) -> None:
        if any(number.name in columns for number in self.numbers):
            words = np.array([number.words(columns, count) for number in self.numbers])
            some: Any = words.any(axis=0)
            writer.varints(words.T[some].ravel(), some * len(self.numbers))

    def read(self, reader: Reader, columns: Columns) -> None:
        if (some := reader.left() > 0).any():
            words = np.zeros((len(reader), len(self.numbers)), u64)
            words[some] = reader.varints(some * len(self.numbers)).reshape(-1, len(self.numbers))
            for number, own in zip(self.numbers, words.T.copy(), strict=True):
                columns[number.name] = _as_numbers(own, number.dtype)


@dataclass(frozen=True)
class List:
    """A count, and then the numbers: as they lie in memory, or as varints if they are `small`."""

    name: str
    dtype: Any
    small: bool = False

    def write(self, columns: Columns, count: int, writer: Writer) -> None:
        writer.varints(sizes := _sizes(columns, self.name, count))
        if sizes.any():
            values = columns[self.name]["values"].astype(self.dtype, copy=False)
            if self.small:
                writer.varints(_as_words(values), sizes)
            else:
                writer.lists(values, sizes)

    def read(self, reader: Reader, columns: Columns) -> None:
        if (sizes := reader.sizes()).any():
            if self.small:
                values = _as_numbers(reader.varints(sizes), self.dtype)
            else:
                values = reader.raw(sizes * np.dtype(self.dtype).itemsize).view(self.dtype)
            columns[self.name] = {"sizes": sizes, "values": values}


@dataclass(frozen=True)
class Items:
    """A value for each entry of an earlier list: their kinds, their lengths, their payloads."""

    name: str
    beside: str

    def write(self, columns: Columns, count: int, writer: Writer) -> None:
        if (sizes := _sizes(columns, self.beside, count)).any():
            stored = columns[self.name]
            if "integers" in stored:
                kinds, lengths, data = Kind.INT, np.full(sizes.sum(), 8), stored["integers"]
            else:
                kinds, lengths, data = stored["kinds"], stored["lengths"], stored["payloads"]
            writer.lists(np.full(len(lengths), kinds, np.uint8), sizes)
            _write_payloads(writer, sizes, lengths, data)

    def read(self, reader: Reader, columns: Columns) -> None:
        if (sizes := _sizes(columns, self.beside, len(reader))).any():
            kinds = reader.raw(sizes)
            lengths, data = _read_payloads(reader, sizes)
            columns[self.name] = {"kinds": kinds, "lengths": lengths, "payloads": data}


@dataclass(frozen=True)
class Rows:
    """A packed row for each entry of an earlier list: their lengths, and their bytes."""

    name: str
    beside: str

    def write(self, columns: Columns, count: int, writer: Writer) -> None:
        stored = columns[self.name]
        data = np.frombuffer(stored["data"], np.uint8)
        _write_payloads(writer, _sizes(columns, self.beside, count), stored["lengths"], data)

    def read(self, reader: Reader, columns: Columns) -> None:
        lengths, data = _read_payloads(reader, _sizes(columns, self.beside, len(reader)))
        columns[self.name] = {"lengths": lengths, "data": data.tobytes()}


@dataclass(frozen=True)
class Tag:
    """A length, and the group's tag as msgpack."""

    name: str

    def write(self, columns: Columns, count: int, writer: Writer) -> None:
        packed = list(map(envelope.pack, columns[self.name]["tags"]))
        lengths = np.array(list(map(len, packed)))
        codes = columns[self.name].get("codes", np.zeros(count, np.int64))
        writer.varints(lengths[codes])
        writer.raw(
            np.frombuffer(b"".join(packed), np.uint8), starts(lengths)[codes], lengths[codes]
        )

    def read(self, reader: Reader, columns: Columns) -> None:
        lengths, table = reader.sizes(), KeyTable()
        codes = table.intern(Keys.of_bytes(Kind.BYTES, starts(lengths), reader.raw(lengths)))
        tags = [envelope.unpack(packed) for _, packed in table.keys().pairs()]
        columns[self.name] = {"tags": tags, "codes": codes}


def write_cells(header: bytes, flat: Any) -> tuple[Array, Array]:
    """The bounds and the bytes of a cell for each group."""
    columns, count, writer = flat.dump(), len(flat), Writer(len(flat))
    writer.raw(np.frombuffer(envelope.CELL, np.uint8), np.zeros(count, int), np.full(count, _START))
    writer.varints(lengths := np.full(count, len(header)))
    writer.raw(np.frombuffer(header, np.uint8), np.zeros(count, int), lengths)
    for field in flat.cell_fields():
        field.write(columns, count, writer)
    bounds, data = writer.finish(_CHECKSUM)
    _seal(bounds, data, np.empty(SCRATCH_WORDS, u64))
    return bounds, data


class Parts(NamedTuple):
    """For each cell, places in the column's data. They are zero unless it is a compact cell with
    the right checksum.
    """

    header: Array
    fields: Array
    end: Array
    novel: Array  # whether the header is not that of the last such cell


def find_parts(cells: Keys) -> Parts:
    parts = Parts(*np.zeros((3, cells.size), np.int64), np.zeros(cells.size, bool))  # type: ignore[call-arg]
    _find_parts(cells.buffers, np.empty(SCRATCH_WORDS, u64), *parts)
    return parts


def read_cells(flat: Any, spans: Spans, budget: Budget) -> None:
    """Give a `Flat` without groups one for each cell."""
    reader, columns = Reader(*spans), Columns()
    for field in flat.cell_fields():
        field.read(reader, columns)
    reader.finish()
    flat.resize(len(reader))
    flat.load(Fields(columns, budget, ("cell",)))


def _as_words(numbers: Array) -> Array:
    """A float's bytes are reversed, so that a round one makes a short varint."""
    return numbers.view(u64).byteswap() if numbers.dtype.kind == "f" else numbers.view(u64)


def _as_numbers(words: Array, dtype: Any) -> Array:
    return (words.byteswap() if np.dtype(dtype).kind == "f" else words).view(dtype)


def _sizes(columns: Columns, name: str, count: int) -> Array:
    return columns[name]["sizes"] if name in columns else np.zeros(count, np.int64)


def _write_payloads(writer: Writer, sizes: Array, lengths: Array, data: Array) -> None:
    writer.varints(lengths, sizes)
    writer.lists(data.view(np.uint8), run_sums(lengths, starts(sizes)))


def _read_payloads(reader: Reader, sizes: Array) -> tuple[Array, Array]:
    lengths = reader.sizes(sizes)
    return lengths, reader.raw(run_sums(lengths, starts(sizes)))


@kernel
def _seal(bounds: Array, data: Array, scratch: Array) -> None:
    for r in range(len(bounds) - 1):
        start, length = address(data) + bounds[r], bounds[r + 1] - bounds[r] - _CHECKSUM
        store64(start + length, hash_bytes(start, length, u64(0), scratch))


@kernel
def _find_parts(
    cells: Buffers, scratch: Array, header: Array, fields: Array, end: Array, novel: Array
) -> None:
    base, last, last_size = address(cells[2]), 0, -1
    for r in range(len(end)):
        _, start, length = locate(cells, r)
        stop = start + length - _CHECKSUM
        if stop <= start + _START or load32(start) != _MAGIC or load8(start + _START - 1) != _MARK:
            continue
        size, at = read_varint(start + _START, stop)
        if at > stop or size > u64(stop - at):
            continue
        if load64(stop) == hash_bytes(start, stop - start, u64(0), scratch):
            header[r], fields[r], end[r] = at - base, at + i64(size) - base, stop - base
            novel[r] = i64(size) != last_size or not same_bytes(at, last, last_size)
            last, last_size = at, i64(size)
