# Arithmetic on a vector of words, each in a lane of its own.
#
# AVX2 has no instruction that multiplies or rotates words, and compilers build those from more
# instructions than they need. So there a vector has four lanes. Elsewhere it has one, and the
# compiler vectorises the loop as it sees fit.

from libc.stdint cimport uint8_t, uint64_t


cdef extern from "mergeable/hashing/vectors.h" nogil:
    enum:
        LANES

    ctypedef struct Vector:
        pass

    Vector load_vector(const uint64_t* words)
    void store_vector(uint64_t* words, Vector vector)
    Vector spread(uint64_t word)  # This has the word in every lane.

    Vector xor_lanes(Vector a, Vector b)
    Vector add_lanes(Vector a, Vector b)
    Vector multiply_lanes(Vector a, uint64_t b)
    Vector fold_lanes(Vector a, Vector b)  # This is `fold_product`.
    Vector swap_lane_bytes(Vector a)
    Vector shift_lanes(Vector a, int bits)  # This shifts to the right.
    Vector rotate_lanes(Vector a, int bits)  # This rotates to the left, by 1 to 63 bits.

    # This lays eight keys over four words at `front` and four at `back`, with exclusive or. It
    # returns the sum of the `fold_product` of each pair of words.
    uint64_t fold_ends(const uint8_t* front, const uint8_t* back, const uint64_t* keys)
