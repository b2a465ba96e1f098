"""Iceberg's statistics files: the Puffin container, and the Theta sketches in it.

A file is the magic, the blobs, and a footer: the magic, JSON that lists the blobs, its length,
four bytes of flags, and the magic again.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xxhash

from mergeable import __version__
from mergeable.codec.fields import Budget, Fields
from mergeable.compose.bundle import Bundle, filled_bundle
from mergeable.compose.composite import unbound
from mergeable.core import checks, storage
from mergeable.core.arrays import INT64_MAX, Array
from mergeable.core.errors import (
    BadTypeError,
    BadValueError,
    FormatError,
    IncompatibleError,
    naming,
)
from mergeable.distinct.dialects.iceberg import UNSTATED, join_types, type_named
from mergeable.distinct.kmv import KMV
from mergeable.distinct.kmv.groups import TypedKMVs
from mergeable.interop.blobs import Blobs
from mergeable.interop.format import Format
from mergeable.interop.theta import Theta, write_thetas
from mergeable.protocol.groupable import flat_of
from mergeable.protocol.storing import MAX_BYTES, deserialize

MAGIC = b"PFA1"
_THETA = "apache-datasketches-theta-v1"
_TYPE = "mergeable.type"  # Our own blobs have this property, so that they need no schema.
_PIECE = 2**20


def read_puffin(
    path: storage.Location,
    types: Any = None,
    *,
    max_bytes: int = MAX_BYTES,
    storage_options: storage.Options = None,
) -> dict[int, KMV]:
    """The Theta sketches of an Iceberg statistics file, as `KMV(hash="iceberg")`, by field id.

    Other kinds of blob, and those of several fields, are passed over.

    Args:
        path: A local path or an fsspec URL.
        types: The fields' types, on which Iceberg's hash depends: a dict such as
            `{1: "int", 2: "decimal(9,2)"}`, or the snapshot's schema from PyIceberg. The file does
            not state them, so without its type a sketch answers but does not merge.
        max_bytes: The most memory that the sketches may take, once they are decompressed.
        storage_options: For the URL's file system.
    """
    with naming(storage.hide_secrets(str(path))):
        data = storage.read(path, lambda start: start.startswith(MAGIC), storage_options)
        return _sketches(data, types, checks.integer("max_bytes", max_bytes, 0, 2**64))


def write_puffin(
    path: storage.Location,
    sketches: Mapping[int, KMV],
    *,
    snapshot_id: int,
    sequence_number: int,
    types: Any = None,
    storage_options: storage.Options = None,
) -> dict[str, Any]:
    """Write an Iceberg statistics file, and return its entry for the table's metadata.

    Args:
        path: A local path, which is replaced atomically, or an fsspec URL.
        sketches: For each field id, a `KMV(hash="iceberg")` of that column, or its cell.
        snapshot_id: Of the snapshot that was sketched.
        sequence_number: Of that snapshot.
        types: As in `read_puffin`. If given, each sketch must be of its field's type.
        storage_options: For the URL's file system.
    """
    data, footer_size, blobs = _file(sketches, types, snapshot_id, sequence_number)
    storage.write(path, data, storage_options)
    listed = ("type", "snapshot-id", "sequence-number", "fields", "properties")
    return {
        "snapshot-id": int(snapshot_id),
        "statistics-path": str(path),
        "file-size-in-bytes": len(data),
        "file-footer-size-in-bytes": footer_size,
        "blob-metadata": [{name: blob[name] for name in listed} for blob in blobs],
    }


@dataclass(frozen=True)
class Iceberg(Format):
    """A blob by itself, as a cell of a table."""

    type: str | None = None
    k: int | None = None

    what = "Iceberg sketch"
    ours = KMV

    def sizes(self, blobs: Blobs) -> Array:
        if self.type is None:
            raise BadValueError(
                "the bytes of an Iceberg sketch do not say its column's type, so the format must, "
                "as in iceberg:int"
            )
        return Theta(self.k).sizes(blobs)

    def template(self, size: int) -> KMV:
        return KMV(size, hash="iceberg")

    def fill(self, template: KMV, flat: TypedKMVs, blobs: Blobs) -> None:
        Theta(self.k).fill(template, flat, blobs)
        kind = self.type if str(self.type).startswith(UNSTATED) else type_named(self.type)
        flat.types.set(np.flatnonzero(flat.uncounted[flat.everyone()]), str(kind))

    def write(self, template: KMV, flat: TypedKMVs) -> tuple[Array, Array]:
        self.require_hash(template, "iceberg")
        if template.seed != 9001:
            raise IncompatibleError(f"seed differs: Iceberg's is 9001, not {template.seed}")
        for own, _ in flat.types.classes(flat.everyone()):
            if self.type is not None and not own.startswith(UNSTATED):
                join_types(own, type_named(self.type))
        return write_thetas(flat)


@dataclass(frozen=True)
class Puffin:
    """A whole file, as a `Bundle` whose members are named by their field ids."""

    snapshot_id: int | None = None
    sequence_number: int | None = None
    types: dict[int, str] = field(default_factory=dict)

    def load(self, data: bytes, max_bytes: int = MAX_BYTES) -> Bundle:
        if not (sketches := _sketches(data, self.types, max_bytes)):
            raise FormatError("the Puffin file has no Theta sketch")
        members: dict[str, Any] = {str(number): sketch for number, sketch in sketches.items()}
        return filled_bundle(members, max(sketch.n for sketch in sketches.values()))

    def dump(self, sketch: Any) -> bytes:
        names = list(sketch) if isinstance(sketch := unbound(sketch), Bundle) else [""]
        if not all(name.isascii() and name.isdigit() for name in names):
            raise BadValueError(
                "a Puffin file's sketches are named by field ids, as in '1=kmv(id, hash=iceberg)'"
            )
        if self.snapshot_id is None or self.sequence_number is None:
            raise BadValueError("name the snapshot, as in puffin:snapshot-id=7:sequence-number=1")
        sketches = {int(name): sketch[name] for name in names}
        return _file(sketches, self.types, self.snapshot_id, self.sequence_number)[0]


def _type_of(types: Any, number: int) -> str | None:
    if hasattr(types, "find_type"):
        try:
            kind = types.find_type(number)
        except ValueError:
            return None  # The column has since been dropped.
        return type_named(kind)
    if types is not None and not isinstance(types, Mapping):
        raise BadTypeError(f"types is a dict or a PyIceberg schema, not {type(types).__name__}")
    if odd := [key for key in types or {} if not re.fullmatch("[0-9]+", str(key))]:
        raise BadValueError(f"types go by field id, not by {odd[0]!r:.60}")
    name = {int(key): name for key, name in (types or {}).items()}.get(number)
    return None if name is None else type_named(name)


def _sketches(data: bytes, types: Any, max_bytes: int) -> dict[int, KMV]:
    footer, blobs_end = _footer(data, Budget(max_bytes))
    sketches: dict[int, KMV] = {}
    ages: dict[int, int] = {}
    for entry in footer.get("blobs", list):
        blob = footer.nested("blobs", entry)
        if blob.get("type", str) != _THETA or len(fields := blob.get("fields", list)) != 1:
            continue
        blob.require(type(number := fields[0]) is int, "a field's id is no integer")
        age = blob.integer("sequence-number", -1) if blob.has("sequence-number") else 0
        with naming(f"field {number}"):
            first = blob.integer("offset", len(MAGIC), blobs_end)
            stored = data[first : first + blob.integer("length", 0, blobs_end - first)]
            sketch = _sketch(blob, stored, _type_of(types, number))
        if age >= ages.get(number, age):  # The latest of several snapshots wins.
            sketches[number], ages[number] = sketch, age
    return sketches


def _footer(data: bytes, budget: Budget) -> tuple[Fields, int]:
    """The footer's content, and where the blobs end."""
    if len(data) < 20 or not (data.startswith(MAGIC) and data.endswith(MAGIC)):
        raise FormatError("not a whole Puffin file: it does not start and end with PFA1")
    first = len(data) - 12 - int.from_bytes(data[-12:-8], "little")
    if first < 8 or data[first - 4 : first] != MAGIC or data[-8] > 1:
        raise FormatError("not a valid Puffin file: the footer is damaged")
    outer = Fields({}, budget, ("Puffin file",))
    with outer.briefly():
        text = _decompressed(outer, data[first:-12], "lz4" if data[-8] else None)
    try:
        return outer.instead(json.loads(text)), first - 4
    except FormatError:
        raise
    except (ValueError, RecursionError) as error:
        raise FormatError(f"not a valid Puffin file: the footer is no JSON ({error})") from None


def _sketch(blob: Fields, stored: bytes, stated: str | None) -> KMV:
    codec = blob.get("compression-codec", str) if blob.has("compression-codec") else None
    with blob.briefly():
        data = _decompressed(blob, stored, codec)
    if blob.has("properties") and blob.child("properties").has(_TYPE):
        try:
            own = type_named(blob.child("properties").get(_TYPE, str))
        except BadValueError as error:
            raise FormatError(f"not a valid Puffin file: {error}") from None
        stated = join_types(own, stated or "")
    sketch: KMV = Iceberg(stated or UNSTATED + xxhash.xxh3_64_hexdigest(data)).load(data)
    blob.reserve(sketch.nbytes + 4096)
    return sketch


def _decompressed(place: Fields, data: bytes, codec: str | None) -> bytes:
    """It reads a piece at a time, since the size that the data states cannot be trusted."""
    import pyarrow as pa

    if codec is None:
        return data
    place.require(codec in ("zstd", "lz4"), f"an unknown codec, {codec!r:.40}")
    pieces = []
    try:
        with pa.CompressedInputStream(pa.BufferReader(data), codec) as stream:
            while piece := stream.read(_PIECE):
                place.reserve(4 * len(piece))  # Reading the sketch copies it.
                pieces.append(piece)
    except (OSError, pa.ArrowException) as error:
        raise FormatError(f"not a valid Puffin file: bad {codec} data ({error})") from None
    return b"".join(pieces)


def _file(
    sketches: Mapping[int, Any], types: Any, snapshot_id: int, sequence_number: int
) -> tuple[bytes, int, list[dict[str, Any]]]:
    """The file's bytes, how many of them are the footer, and the footer's list of blobs."""
    import pyarrow as pa

    if not isinstance(sketches, Mapping):
        raise BadTypeError(
            f"expected a dict of sketches by field id, not {type(sketches).__name__}"
        )
    snapshot = {
        "snapshot-id": checks.integer("snapshot_id", snapshot_id, -INT64_MAX - 1, INT64_MAX),
        "sequence-number": checks.integer("sequence_number", sequence_number, -1, INT64_MAX),
    }
    body = bytearray(MAGIC)
    blobs = []
    for key, given in sketches.items():
        number = checks.integer("a field id", key, 0)
        with naming(f"field {number}"):
            sketch = unbound(deserialize(given) if isinstance(given, bytes) else given)
            theta = Iceberg(_type_of(types, number)).dump(sketch)
        properties = {"ndv": str(round(sketch.estimate()))}
        kind = flat_of(sketch).types.at(0)
        if kind and not kind.startswith(UNSTATED):
            properties[_TYPE] = kind
        stored = pa.compress(theta, "zstd", asbytes=True)
        place = {"offset": len(body), "length": len(stored), "compression-codec": "zstd"}
        blobs.append(
            {"type": _THETA, "fields": [number], **snapshot, **place, "properties": properties}
        )
        body += stored
    content = {"blobs": blobs, "properties": {"created-by": f"mergeable {__version__}"}}
    text = json.dumps(content).encode()
    footer = MAGIC + text + len(text).to_bytes(4, "little") + bytes(4) + MAGIC
    return bytes(body) + footer, len(footer), blobs
