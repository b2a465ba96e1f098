"""Checks JSON Lines as Python's `json` would, keeps some fields, and lists those that it meets.

Arrow's and Polars' readers would change a value to fit the type of its neighbours.
"""

cimport cython
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memchr, memcmp, memset, strlen

from mergeable.core.machine cimport copy_bytes, load64, same_bytes, trailing_zeros
from mergeable.core.memory cimport allocate_zeros, duplicate, reallocate, release
from mergeable.files.fields.digits cimport non_digits
from mergeable.files.text.marks cimport Place, find_marks, next_mark, peek
from mergeable.files.text.parser cimport Parser
from mergeable.hashing.xxh3 cimport hash_bytes

from mergeable.files.text.window import LineError

# Python's parser reads the arrays and objects that are wanted. Its reach depends on the stack that
# is left to it, so the message names a depth that is always within it.
TOO_DEEP = "the JSON is nested more than 500 deep"


cpdef enum Token:
    NONE
    STRING
    INTEGER
    REAL
    BOOLEAN
    OBJECT
    OTHER  # This is an array, NaN or an infinity.
    BROKEN_STRING  # This has half of a surrogate pair, so it is not UTF-8.


cdef enum:
    DEEPEST = 1000  # Python's parser gives up at about so many levels of arrays and objects.
    MOST_DIGITS = 4300  # Python refuses a longer integer.
    BUCKETS = 1 << 13
    UNNAMED = -1  # As the length of a prefix, this says that nobody wants the fields inside.


cdef struct Field:
    uint8_t* name  # This has dots between the keys that lead to the field.
    Py_ssize_t length
    int32_t next  # This is the next field in its bucket of the hash table, or -1.
    bint is_top  # This says whether the name has been a key of a record itself.
    uint32_t tokens  # This has a bit for each `Token` that the field has held.


cdef struct Value:
    Token token
    Place start
    Place stop
    bint has_escapes
    int depth  # A field of the record itself has depth 1.


@cython.final
cdef class Records(Parser):
    """The records of a text, which has one on each line. A malformed one raises `LineError`.

    Column i has the values of `names[i]`: a string's content, or the JSON of any other value. One
    further column has, for each record, a byte with the `Token` of each of those values.
    """

    cdef bint returns_are_space  # Otherwise the text has no newline, and returns end its lines.
    cdef Py_ssize_t wanted  # The first so many fields are those of `names`.
    cdef Value* values  # The open record has these values of the wanted fields.
    cdef int listed_depth  # Down to this depth, other fields are added as they are met.
    cdef int named_depth  # Below this depth no field is wanted or listed.
    cdef Field* known
    cdef Py_ssize_t known_count
    cdef uint64_t outlines  # This has the `outline` of each known name.
    cdef int32_t[BUCKETS] buckets  # Each has the first of its fields, or -1.
    cdef uint8_t* scratch  # Names and strings are decoded into this.
    cdef Py_ssize_t scratch_size
    cdef bint met_half_a_pair  # `decode` sets this.

    def __cinit__(self, const uint8_t[::1] data, names, int listed_depth):
        cdef bytes encoded
        self.wanted = len(names)
        self.values = <Value*>allocate_zeros(self.wanted * sizeof(Value))
        self.listed_depth = listed_depth
        self.named_depth = listed_depth
        memset(self.buckets, -1, sizeof(self.buckets))
        for name in names:
            encoded = name.encode("utf-8", "surrogatepass")
            self.add_field(encoded, len(encoded))
            self.named_depth = max(self.named_depth, name.count(".") + 1)
        self.start(data, self.wanted + 1)
        with nogil:
            find_marks(&self.text, self.text.start, c'"', c"\\", 0x1F)
            self.returns_are_space = memchr(self.text.start, c"\n", data.shape[0]) != NULL
            self.read_all()

    def __dealloc__(self):
        for i in range(self.known_count):
            release(self.known[i].name)
        release(self.known)
        release(self.values)
        release(self.scratch)

    def other_fields(self):
        """The name, `is_top` and `tokens` of each field that was met but not wanted, in order."""
        cdef Field field
        fields = []
        for i in range(self.wanted, self.known_count):
            field = self.known[i]
            name = field.name[: field.length].decode("utf-8", "surrogatepass")
            fields.append((name, field.is_top, field.tokens))
        return fields

    cdef int read_all(self) except -1 nogil:
        cdef Place at = self.text.start
        while at < self.text.stop:
            if self.starts_with(at, b"\xef\xbb\xbf"):  # Joined files each have a byte-order mark.
                at += 3
            while peek(&self.text, at) in (c" ", c"\t", c"\v", c"\f"):
                at += 1
            if peek(&self.text, at) == c"{":
                memset(self.values, 0, self.wanted * sizeof(Value))
                at = self.read_object(at, 1, 0)
                self.keep_values()
            while peek(&self.text, at) in (c" ", c"\t"):
                at += 1
            if at < self.text.stop:
                self.expect(at[0] in b"\r\n")
                self.newlines += at[0] == c"\n"
                at += 1
            self.used = at - self.text.start
        return 0

    # The next methods each check what starts at a place, and return the place after it.

    cdef Place read_object(self, Place at, int depth, Py_ssize_t prefix) except NULL nogil:
        """The first `prefix` bytes of `scratch` are what the names of its fields start with."""
        at = self.enter(at, depth)
        if peek(&self.text, at) == c"}":
            return at + 1
        while True:
            at = self.past_space(self.read_member(at, depth, prefix))
            if peek(&self.text, at) == c"}":
                return at + 1
            at = self.past_byte(at, c",")

    cdef Place read_array(self, Place at, int depth) except NULL nogil:
        cdef Value element
        at = self.enter(at, depth)
        if peek(&self.text, at) == c"]":
            return at + 1
        while True:
            at = self.past_space(self.read_value(at, depth, UNNAMED, &element))
            if peek(&self.text, at) == c"]":
                return at + 1
            at = self.past_byte(at, c",")

    cdef inline Place read_member(self, Place at, int depth, Py_ssize_t prefix) except NULL nogil:
        cdef Value key, value
        cdef Py_ssize_t length, field
        self.expect(peek(&self.text, at) == c'"')
        key.start = at
        key.stop = self.read_string(at, &key)
        at = self.past_byte(self.past_space(key.stop), c":")
        if prefix == UNNAMED or depth > self.named_depth:
            return self.read_value(at, depth, UNNAMED, &value)
        if prefix or key.has_escapes or peek(&self.text, at) == c"{":
            length = self.decode(&key, prefix)
            self.scratch[length] = c"."
            field = self.find_field(self.scratch, length, depth)
        else:
            length = key.stop - key.start - 2
            field = self.find_field(key.start + 1, length, depth)
        at = self.read_value(at, depth, length + 1, &value)
        if field >= self.wanted:
            self.known[field].is_top |= depth == 1
            self.known[field].tokens |= 1 << value.token
        elif field >= 0 and replaces(&value, &self.values[field]):
            self.values[field] = value
        return at

    cdef inline Place read_value(
        self, Place at, int depth, Py_ssize_t prefix, Value* value
    ) except NULL nogil:
        cdef int first = peek(&self.text, at)
        value.start = at
        value.depth = depth
        if first == c'"':
            value.token = STRING
            value.stop = self.read_string(at, value)
        elif first == c"{":
            value.token = OBJECT
            value.stop = self.read_object(at, depth + 1, prefix)
        elif first == c"[":
            value.token = OTHER
            value.stop = self.read_array(at, depth + 1)
        elif first == c"n":
            value.token = NONE
            value.stop = self.read_word(at, b"null")
        elif first == c"t":
            value.token = BOOLEAN
            value.stop = self.read_word(at, b"true")
        elif first == c"f":
            value.token = BOOLEAN
            value.stop = self.read_word(at, b"false")
        elif first == c"N":
            value.token = OTHER
            value.stop = self.read_word(at, b"NaN")
        else:
            value.stop = self.read_number(at + (first == c"-"), value)
        return value.stop

    cdef inline Place read_string(self, Place at, Value* value) except NULL nogil:
        value.has_escapes = False
        at = next_mark(&self.text, at + 1)
        while peek(&self.text, at) != c'"':
            self.expect(self.text.stop - at >= 2 and at[0] == c"\\")
            if at[1] == c"u":
                self.expect(self.text.stop - at >= 6 and read_hex(at + 2) >= 0)
            else:
                self.expect(at[1] in b'"\\/bfnrt')
            value.has_escapes = True
            at = next_mark(&self.text, at + 2)
        return at + 1

    cdef inline Place read_number(self, Place start, Value* value) except NULL nogil:
        """`start` is after the sign."""
        cdef Place at
        if peek(&self.text, start) == c"I":
            value.token = OTHER
            return self.read_word(start, b"Infinity")
        value.token = INTEGER
        at = start + 1 if peek(&self.text, start) == c"0" else self.read_digits(start)
        if peek(&self.text, at) == c".":
            value.token = REAL
            at = self.read_digits(at + 1)
        if peek(&self.text, at) in (c"e", c"E"):
            value.token = REAL
            at = self.read_digits(at + 1 + (peek(&self.text, at + 1) in (c"+", c"-")))
        self.expect(value.token == REAL or at - start <= MOST_DIGITS)
        return at

    cdef inline Place read_digits(self, Place start) except NULL nogil:
        cdef Place at = start
        if self.text.stop - at >= 8:  # This spares most numbers a loop, whose end is unpredictable.
            at += trailing_zeros(non_digits(load64(at))) // 8
        while at < self.text.stop and c"0" <= at[0] <= c"9":
            at += 1
        self.expect(at > start)
        return at

    cdef inline Place read_word(self, Place at, const char* word) except NULL nogil:
        self.expect(self.starts_with(at, word))
        return at + strlen(word)

    cdef inline Place enter(self, Place bracket, int depth) except NULL nogil:
        if depth > DEEPEST:
            self.refuse(True)
        return self.past_space(bracket + 1)

    cdef inline Place past_byte(self, Place at, uint8_t byte) except NULL nogil:
        self.expect(peek(&self.text, at) == byte)
        return self.past_space(at + 1)

    cdef inline Place past_space(self, Place at) noexcept nogil:
        while at < self.text.stop and at[0] <= c" ":
            if not (at[0] in b" \t" or (at[0] == c"\r" and self.returns_are_space)):
                break
            at += 1
        return at

    cdef inline bint starts_with(self, Place at, const char* word) noexcept nogil:
        return <size_t>(self.text.stop - at) >= strlen(word) and memcmp(at, word, strlen(word)) == 0

    cdef inline int expect(self, bint condition) except -1 nogil:
        return 0 if condition else self.refuse(False)

    cdef int refuse(self, bint is_too_deep) except -1 with gil:
        before = self.text.start[: self.used]
        if is_too_deep:
            raise LineError(TOO_DEEP, before)
        line = self.text.start[self.used : self.text.stop - self.text.start].splitlines()[0]
        line = line.decode(errors="replace").strip()
        raise LineError(f"expected one JSON object on each line, not {line!r:.60}", before)

    cdef inline Py_ssize_t find_field(
        self, const uint8_t* name, Py_ssize_t length, int depth
    ) except -2 nogil:
        """The number of a field, or -1 if it is neither wanted nor to be listed."""
        if depth > self.listed_depth and not self.outlines & outline(name, length):
            return -1
        cdef Py_ssize_t i = self.buckets[hash_bytes(name, length, 0) % BUCKETS]
        while i >= 0:
            if self.known[i].length == length and same_bytes(self.known[i].name, name, length):
                return i
            i = self.known[i].next
        return self.add_field(name, length) if depth <= self.listed_depth else -1

    cdef Py_ssize_t add_field(self, const uint8_t* name, Py_ssize_t length) except -1 nogil:
        cdef int32_t* bucket = &self.buckets[hash_bytes(name, length, 0) % BUCKETS]
        cdef Py_ssize_t i = self.known_count
        if i & (i - 1) == 0:  # The room doubles at each power of two.
            self.known = <Field*>reallocate(self.known, (2 * i + 1) * sizeof(Field))
        self.known[i] = Field(<uint8_t*>duplicate(name, length), length, bucket[0], False, 0)
        self.known_count += 1
        self.outlines |= outline(name, length)
        bucket[0] = i
        return i

    cdef inline int keep_values(self) except -1 nogil:
        """Add the open record's values as a row."""
        cdef Value* value
        cdef Py_ssize_t length
        cdef uint8_t token
        self.open_row()
        for i in range(self.wanted):
            value = &self.values[i]
            token = value.token
            if token == STRING and value.has_escapes:
                length = self.decode(value, 0)
                self.append(i, self.scratch, length)
                token = BROKEN_STRING if self.met_half_a_pair else STRING
            elif token == STRING:
                self.append(i, value.start + 1, value.stop - value.start - 2)
            elif token != NONE:
                self.append(i, value.start, value.stop - value.start)
            self.append(self.wanted, &token, 1)
        self.rows += 1
        return 0

    cdef Py_ssize_t decode(self, const Value* string, Py_ssize_t offset) except -1 nogil:
        """Write the content of a string that has been checked into `scratch`, from an offset.

        Returns the offset of its end, where there is room for one more byte.
        """
        cdef Place at = string.start + 1
        cdef Place end = string.stop - 1
        cdef Place escape
        cdef int32_t code
        if offset + (end - at) >= self.scratch_size:  # No escape is shorter than what it means.
            self.scratch = <uint8_t*>reallocate(self.scratch, 2 * (offset + (end - at)) + 1)
            self.scratch_size = 2 * (offset + (end - at)) + 1
        self.met_half_a_pair = False
        while True:
            escape = next_mark(&self.text, at) if string.has_escapes else end
            copy_bytes(self.scratch + offset, at, escape - at)
            offset += escape - at
            if escape == end:
                return offset
            at = read_escape(escape, end, &code)
            self.met_half_a_pair |= 0xD800 <= code < 0xE000
            offset += write_utf8(self.scratch + offset, code)


cdef inline uint64_t outline(const uint8_t* name, Py_ssize_t length) noexcept nogil:
    """One of 64 bits, which tells most names apart at less cost than their hashes."""
    return <uint64_t>1 << ((length + 5 * name[0]) & 63 if length else 0)


cdef inline bint replaces(const Value* later, const Value* earlier) noexcept nogil:
    """Of two values with one name, `{"a.b": 1}` comes before `{"a": {"b": 2}}` unless it is null.
    Of two with one key, the later counts.
    """
    if later.depth == earlier.depth or earlier.token == NONE:
        return True
    return later.depth < earlier.depth and later.token != NONE


cdef inline Place read_escape(Place at, Place end, int32_t* code) noexcept nogil:
    """Find the code point of a valid escape or pair of them, and return the place after it."""
    cdef const char* letters = b'"\\/bfnrt'
    cdef const char* meanings = b'"\\/\b\f\n\r\t'
    if at[1] != c"u":
        code[0] = meanings[<const char*>memchr(letters, at[1], 8) - letters]
        return at + 2
    code[0] = read_hex(at + 2)
    if 0xD800 <= code[0] < 0xDC00 and end - at >= 12 and memcmp(at + 6, b"\\u", 2) == 0:
        if 0xDC00 <= read_hex(at + 8) < 0xE000:
            code[0] = 0x10000 + (code[0] - 0xD800 << 10) + (read_hex(at + 8) - 0xDC00)
            return at + 12
    return at + 6


cdef int32_t read_hex(Place at) noexcept nogil:
    """The number that four hexadecimal digits spell, or -1."""
    cdef int32_t number = 0
    for i in range(4):
        if c"0" <= at[i] <= c"9":
            number = 16 * number + (at[i] - c"0")
        elif c"a" <= at[i] | 0x20 <= c"f":
            number = 16 * number + (at[i] | 0x20) - c"a" + 10
        else:
            return -1
    return number


cdef inline int write_utf8(uint8_t* target, int32_t code) noexcept nogil:
    """Write a code point, and return how many bytes it takes."""
    cdef int length = 1 + (code >= 0x80) + (code >= 0x800) + (code >= 0x10000)
    for i in range(length - 1, 0, -1):
        target[i] = 0x80 | code & 0x3F
        code >>= 6
    target[0] = code if length == 1 else 0xFF00 >> length | code
    return length


@cython.final
cdef class Unwrapping:
    """A `Filter` that gives each record a line, if it is in an array or has several lines.

    It follows only strings and brackets, and leaves the checks to `Records`.
    """

    cdef bint in_array  # This says whether the array of all records is open.
    cdef Py_ssize_t depth  # So many brackets are open in a record.
    cdef bint in_string
    cdef bint after_backslash

    def __call__(self, data, is_last):
        cdef bytearray result = bytearray(data)
        cdef uint8_t* text = result
        cdef Py_ssize_t length = len(result)
        with nogil:
            for i in range(length):
                text[i] = self.rewritten(text[i])
        if is_last and (self.in_array or self.depth or self.in_string):
            raise LineError("the JSON is cut short")
        return bytes(result)

    cdef inline uint8_t rewritten(self, uint8_t byte) noexcept nogil:
        if self.in_string:
            self.in_string = self.after_backslash or byte != c'"'
            self.after_backslash = not self.after_backslash and byte == c"\\"
        elif byte == c'"':
            self.in_string = True
        elif byte == c"[" and not self.depth and not self.in_array:
            self.in_array = True
            return c" "
        elif byte in b"{[":
            self.depth += 1
        elif byte in b"}]" and self.depth:
            self.depth -= 1
        elif byte in b",]" and self.in_array and not self.depth:
            self.in_array = byte == c","
            return c"\n"
        elif byte in b"\r\n" and (self.in_array or self.depth):
            return c" "
        return byte
