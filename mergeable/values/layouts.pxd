# For kernels: a column's values, read and hashed where they lie.

from libc.stdint cimport UINT64_MAX, uint8_t, uint64_t
from libc.string cimport memset

from mergeable.core.lanes cimport FAR_AHEAD, TILE
from mergeable.core.machine cimport prefetch
from mergeable.values.keyview cimport KIND_COUNT, Key, kind_seed
from mergeable.values.recent cimport Recent
from mergeable.values.tokens cimport Token


cdef enum:
    ROOM = 3  # A number's payload takes at most so many words.


cdef struct Tile:
    # The hashes of 64 neighbouring rows.
    uint64_t[TILE] hashes  # A null's may be anything.
    uint64_t present  # A row's bit is set unless it is null, or beyond the column's end.
    Py_ssize_t first  # This is the first row, and a multiple of TILE.
    uint64_t[KIND_COUNT] seeds  # These are the `kind_seed` of each kind.


cdef inline void start_tile(Tile* tile, uint64_t seed) noexcept nogil:
    """Make a tile ready for `hash_tile` under a sketch's seed, at the first row."""
    cdef uint8_t kind
    memset(tile, 0, sizeof(Tile))
    for kind in range(KIND_COUNT):
        tile.seeds[kind] = kind_seed(seed, kind)


cdef class InPlace:
    cdef readonly Py_ssize_t size  # This is the number of rows, nulls included.
    cdef const uint64_t[::1] bitmap  # A row's bit is set unless it is null. Empty means all are.
    cdef Py_ssize_t screened  # From this row on, the bitmap may not yet show a NaN or a NaT.

    # This makes the bitmap true up to the end of a row's tile.
    cdef void screen(self, Py_ssize_t row) noexcept nogil

    # This gives the identity of a row that is not null. `room` has `ROOM` words for a payload.
    cdef Key at(self, Py_ssize_t row, uint64_t* room) noexcept nogil

    # This starts to bring a row that is not null into the cache, for a loop that jumps about.
    cdef void fetch(self, Py_ssize_t row) noexcept nogil

    # This fills in a tile's `hashes` and `present`.
    cdef void hash_tile(self, Tile* tile) noexcept nogil

    # This is a layout's quick way to hash a full tile. It returns the rows that it could not hash.
    cdef uint64_t hash_usual(self, Tile* tile) noexcept nogil

    # Of a full tile's `present` rows, this finds those that a cache has had before.
    cdef uint64_t find_repeats(self, const Tile* tile, Recent* recent) noexcept nogil

    # This is a layout's quick way to the tokens of a full tile. It returns the rows that got one.
    # A layout of strings also sets `long_rows`, to `present` rows whose values are long.
    cdef uint64_t find_tokens(
        self, const Tile* tile, Token* tokens, uint64_t* long_rows
    ) noexcept nogil

    cdef inline uint64_t present_rows(self, size_t first) noexcept nogil:
        """A bit for each row of the tile from `first` on that exists and is not null."""
        if not self.bitmap.shape[0]:
            return UINT64_MAX >> max(<Py_ssize_t>first + TILE - self.size, 0)
        if <Py_ssize_t>first >= self.screened:
            self.screen(first)
        return self.bitmap[first // TILE]

    cdef inline bint has(self, size_t row) noexcept nogil:
        """Whether a row is not null."""
        return not self.bitmap.shape[0] or self.present_rows(row - row % TILE) >> row % TILE & 1


cdef class FixedWidth(InPlace):
    cdef readonly object array
    cdef const uint8_t[::1] data  # These are the array's bytes.
    cdef Py_ssize_t width
    cdef uint64_t[::1] own_bitmap  # This is `bitmap`, in a column that has to be screened.

    # Of a tile's rows at an address, this finds those that are neither NaN nor NaT.
    cdef uint64_t find_values(self, const void* rows) noexcept nogil

    cdef inline const void* address(self, Py_ssize_t row) noexcept nogil:
        return &self.data[row * self.width]

    cdef inline const void* rows_from(self, Py_ssize_t first) noexcept nogil:
        """The address of a tile's rows. This also prefetches those of a later tile."""
        cdef const uint8_t* rows = <const uint8_t*>self.address(first)
        cdef Py_ssize_t cache_line
        for cache_line in range(self.width):
            prefetch(rows + FAR_AHEAD + 64 * cache_line)
        return rows


cdef inline object aligned(array):
    return array if array.flags.aligned else array.copy()
