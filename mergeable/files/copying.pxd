# Copying strings of any length with few branches, where both sides have a tile to spare.

from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from mergeable.core.lanes cimport TILE


cdef inline void copy_tiles(uint8_t* target, const uint8_t* source, size_t length) noexcept nogil:
    """Copy so many bytes, and up to a tile more."""
    cdef size_t done = TILE
    memcpy(target, source, TILE)
    while done < length:
        memcpy(target + done, source + done, TILE)
        done += TILE
