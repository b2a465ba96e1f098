"""The identity of a Python object: a kind and a payload of bytes, equal exactly when values are.

This module says which rule each type of object follows, as `inplace.py` and `arrow.py` do for
arrays. The rules for numbers and ticks are in rules.pxd, and docs/format.md repeats them all for
other languages.
"""

cimport cython
from cpython.float cimport PyFloat_FromDouble
from cpython.long cimport (
    PyLong_AsLongLongAndOverflow, PyLong_FromLongLong, PyLong_FromUnsignedLongLong
)
from cpython.unicode cimport PyUnicode_AsEncodedString, PyUnicode_DATA, PyUnicode_DecodeUTF8
from libc.stdint cimport int64_t, uint8_t, uint64_t

from mergeable.core.machine cimport copy_bytes, float_of, load64
from mergeable.values.keylist cimport FIELD_HEADER, KeyList, take_field, write_header
from mergeable.values.keyview cimport (
    BYTES, FLOAT, INT, INTERVAL, LIST, NULL_KIND, TEXT, TUPLE, UINT, Key, KeyView
)
from mergeable.values.rules cimport float_key, unsigned_key, word_key

from collections.abc import Mapping
from decimal import Decimal

import numpy as np

from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.values import ranges, scalars, styles, times
from mergeable.values.kinds import Kind


cdef extern from "Python.h":
    bint PyUnicode_IS_COMPACT_ASCII(object text)


cdef enum:
    DEEPEST = 32  # Containers may be nested so many deep.
    FEW = 8  # So many tuples or structs are taken one by one, and more as the rows of a table.

FEW_ROWS = FEW

cdef object ARRAY = np.ndarray
cdef object NUMPY_NUMBER = (np.integer, np.float32, np.float16, np.bool_)
cdef object NUMPY_DURATION = np.timedelta64  # To NumPy this is an integer.


@cython.final
cdef class Place:
    """A position in nested values, such as the second field of each tuple."""

    cdef tuple path
    cdef dict labels_by_path  # All places share this. It has the styles of the values.
    cdef set labels  # These are the styles at this place.
    cdef object latest_label
    cdef dict fields  # These are the places inside this one, by position.

    # These describe the containers at this place.
    cdef Py_ssize_t containers
    cdef object container_type  # This is the type of the first.
    cdef Py_ssize_t width  # The first has so many fields, if it is a tuple.
    cdef bint are_alike  # All have that type and that width.
    cdef tuple names  # These are the keys of the first dict.
    cdef tuple other_names  # These are the keys of the first dict that has others.

    def __cinit__(self, tuple path, dict labels_by_path):
        self.path = path
        self.labels_by_path = labels_by_path
        self.labels = labels_by_path.setdefault(path, set())
        self.fields = {}

    cdef Place field(self, uint8_t kind, Py_ssize_t position):
        """The place of a container's field. The items of a list all have the same one."""
        cdef object step = 0 if kind == LIST else position
        cdef Place inner = self.fields.get(step)
        if inner is None:
            inner = self.fields[step] = Place(self.path + (step,), self.labels_by_path)
        return inner

    cdef inline int meet(self, object label) except -1:
        if label is not self.latest_label:
            self.labels.add(label)
            self.latest_label = label
        return 0

    cdef inline void meet_container(self, object container, Py_ssize_t width) noexcept:
        if not self.containers:
            self.container_type = type(container)
            self.width = width
            self.are_alike = True
        self.are_alike &= type(container) is self.container_type and width == self.width
        self.containers += 1

    cdef int meet_struct(self, tuple names) except -1:
        if self.names is None:
            self.names = names
        elif self.other_names is None and names != self.names:
            self.other_names = names
        return 0

    cdef int check_structs(self) except -1:
        """A struct is the tuple of its fields, as in Arrow, so those of a column need equal names.

        Containers that are alike make a column, and so do the items of lists and each field of a
        table's rows. Any other dict is taken by itself.
        """
        if not self.are_alike:
            return 0
        if self.other_names is not None:
            raise BadValueError(
                "dicts count as structs, so they need the same keys in the same order, not "
                f"{list(self.names)} and {list(self.other_names)}; use on() for a field of "
                "records, or tuple(sorted(d.items())) for free-form dicts"
            )
        if self.containers > FEW or issubclass(self.container_type, (list, ARRAY)):
            for inner in self.fields.values():
                (<Place>inner).check_structs()
        return 0


@cython.final
cdef class Encoder:
    """Each `write` method adds a payload to the list's unfinished key, and returns its kind."""

    cdef KeyList keys
    # A sample keeps values whole. There a dict is no struct, and its keys are values too.
    cdef bint is_for_sample

    cdef int write(self, object value, Place place, int depth) except -1:
        cdef uint64_t room
        if isinstance(value, str):
            return self.write_text(value)
        if isinstance(value, int):
            place.meet("bool" if value is True or value is False else "int")
            return self.write_integer(value)
        if value is None:
            return NULL_KIND
        if isinstance(value, tuple):
            place.meet_container(value, len(<tuple>value))
            return self.write_fields(TUPLE, value, place, depth)
        if isinstance(value, bytes):
            return self.write_bytes(BYTES, <bytes>value)
        if isinstance(value, list):
            place.meet_container(value, 0)
            return self.write_fields(LIST, value, place, depth)
        if isinstance(value, dict):
            return self.write_dict(value, place, depth)
        if isinstance(value, float):
            if <double>value == <double>value:
                place.meet("float")
            return self.write_key(float_key(value, &room))
        return self.write_other(value, place, depth)

    cdef int write_other(self, object value, Place place, int depth) except -1:
        """Write a value whose type is not built in."""
        if isinstance(value, NUMPY_NUMBER) and not isinstance(value, NUMPY_DURATION):
            return self.write(value.item(), place, depth)
        if isinstance(value, Decimal):
            if value.is_nan():
                return NULL_KIND
            place.meet("decimal")
            return self.write_decimal(value)
        if self.is_for_sample and isinstance(value, ARRAY) and (depth or value.ndim):
            if type(value) is not ARRAY and np.ma.is_masked(value):
                raise BadTypeError("a sampled value cannot hold a masked one; use None for it")
        if (encoded := scalars.encode(value)) is not None:
            if (zone := getattr(value, "tzinfo", None)) is not None:
                place.meet(times.zone_name(zone))
            return self.write_bytes(encoded[0], encoded[1])
        if isinstance(value, ARRAY) and value.ndim:
            place.meet_container(value, 0)
            is_plain = value.dtype.kind in "biuf" and value.itemsize <= 8
            return self.write_fields(LIST, value.tolist() if is_plain else value, place, depth)
        if isinstance(value, ARRAY):
            check_nesting(depth)  # An array of objects can hold itself.
            return self.write(value[()], place, depth + 1)
        if isinstance(value, Mapping):
            return self.write_dict(value, place, depth)
        if ranges.is_interval(value):
            return self.write_fields(INTERVAL, ranges.interval_fields(value), place, depth)
        raise scalars.unsupported(type(value).__name__)

    cdef inline int write_text(self, object text) except -1:
        if PyUnicode_IS_COMPACT_ASCII(text):
            return self.write_key(Key(TEXT, <const uint8_t*>PyUnicode_DATA(text), len(<str>text)))
        return self.write_bytes(TEXT, PyUnicode_AsEncodedString(text, "utf-8", "surrogatepass"))

    cdef inline int write_integer(self, object number) except -1:
        cdef uint64_t room
        cdef int overflow
        cdef int64_t word = PyLong_AsLongLongAndOverflow(number, &overflow)
        if not overflow:
            return self.write_key(word_key(INT, word, &room))
        if overflow > 0 and number.bit_length() == 64:
            return self.write_key(unsigned_key(number, &room))
        return self.write_decimal(Decimal(number))

    cdef int write_decimal(self, object number) except -1:
        cdef uint64_t room
        simplest = scalars.simplest_number(number)
        if isinstance(simplest, int):
            return self.write_integer(simplest)
        if isinstance(simplest, float):
            return self.write_key(float_key(simplest, &room))
        return self.write_bytes(Kind.DECIMAL, scalars.decimal_payload(number))

    cdef int write_dict(self, object record, Place place, int depth) except -1:
        if self.is_for_sample:
            self.write_fields(TUPLE, tuple(record), place, depth)
        else:
            place.meet_container(record, 0)
            place.meet_struct(tuple(record))
        return self.write_fields(TUPLE, record.values(), place, depth)

    cdef int write_fields(self, uint8_t kind, object fields, Place place, int depth) except -1:
        cdef KeyList keys = self.keys
        cdef Py_ssize_t position = 0
        cdef Py_ssize_t start
        cdef uint8_t field_kind
        check_nesting(depth)
        for field in fields:
            keys.extend_payload(FIELD_HEADER)
            start = keys.used
            field_kind = self.write(field, place.field(kind, position), depth + 1)
            write_header(keys.data + start - FIELD_HEADER, field_kind, keys.used - start)
            position += 1
        return kind

    cdef inline int write_bytes(self, uint8_t kind, object payload) except -1:
        return self.write_key(Key(kind, <bytes>payload, len(<bytes>payload)))

    cdef inline int write_key(self, Key key) except -1:
        copy_bytes(self.keys.extend_payload(key.length), key.payload, key.length)
        return key.kind


def encode_all(list items, int depth=0, bint is_for_sample=False):
    """The `KeyList` of objects that lie so deep in others, and their styles."""
    cdef Encoder encoder = Encoder()
    cdef Place top = Place((), {})
    encoder.keys = KeyList(len(items), 8 * len(items) + 64)
    encoder.is_for_sample = is_for_sample
    for item in items:
        encoder.keys.finish_key(encoder.write(item, top, depth))
    top.check_structs()
    return encoder.keys, styles.from_paths(top.labels_by_path)


def encode(value):
    """The kind and payload of one value."""
    cdef KeyList keys = encode_all([value])[0]
    return Kind(keys.kinds[0]), keys.data[: keys.used]


def without_containers(list items):
    """The items with a zero for each container, so that nulls can be found without opening one."""
    containers = (tuple, list, dict, ARRAY, Mapping)
    return [
        0 if isinstance(item, containers) and getattr(item, "ndim", 1) else item for item in items
    ]


cpdef int check_nesting(int depth) except -1:
    if depth >= DEEPEST:
        raise BadValueError(f"a value is nested more than {DEEPEST} deep")
    return 0


def decode_all(keys):
    """The values of a `Keys`, in the styles that were met."""
    cdef KeyView view = KeyView(keys)
    cdef Place top = Place((), styles.by_path(keys.styles))
    cdef Py_ssize_t row
    return [value_of(view.at(row), top, 0) for row in range(view.size)]


def decode(uint8_t kind, bytes payload not None):
    """The plainest value with this identity: an int before a float before a Decimal."""
    return value_of(Key(kind, payload, len(payload)), Place((), {}), 0)


def is_encoding(kind, payload):
    """Whether `encode` could have produced this pair."""
    try:
        return encode(decode(kind, payload)) == (kind, payload)
    except (ValueError, TypeError, ArithmeticError):
        return False


cdef object value_of(Key key, Place place, int depth):
    """The key may be malformed. Then this raises, or gives a value whose identity differs."""
    cdef Key field
    if key.kind == NULL_KIND:
        return None
    if key.kind == TEXT:
        return PyUnicode_DecodeUTF8(<char*>key.payload, key.length, "surrogatepass")
    if key.kind == BYTES:
        return key.payload[: key.length]
    if key.kind in (INT, UINT, FLOAT) and key.length == 8:
        return number_of(key, place.labels)
    if key.kind in (TUPLE, LIST, INTERVAL):
        check_nesting(depth)
        fields = []
        while take_field(&key, &field):
            fields.append(value_of(field, place.field(key.kind, len(fields)), depth + 1))
        return assemble(key.kind, fields)
    return styles.restyle(scalars.decode(key.kind, key.payload[: key.length]), place.labels)


cdef object number_of(Key key, set labels):
    cdef uint64_t word = load64(key.payload)
    cdef object number
    if key.kind == FLOAT:
        number = PyFloat_FromDouble(float_of(word))
    elif key.kind == INT:
        number = PyLong_FromLongLong(word)
    else:
        number = PyLong_FromUnsignedLongLong(word)
    is_in_style = len(labels) == 1 and ("float" if key.kind == FLOAT else "int") in labels
    return number if is_in_style else styles.restyle(number, labels)


cpdef object assemble(int kind, object fields):
    """The tuple, list or interval with these fields."""
    if kind == INTERVAL:
        return ranges.to_interval(*fields)
    return ListValue(fields) if kind == LIST else tuple(fields)


class ListValue(list):
    """A list that has come back from a sketch. It can be a dict's key, as other items can."""

    def __hash__(self):
        return hash(tuple(self))
