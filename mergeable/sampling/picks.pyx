"""The loops of `AMSSample`. A pick is a position in the stream, counted from 1."""

from libc.stdint cimport int32_t, int64_t, uint64_t

from mergeable.hashing.splitmix cimport random_bits, random_uniform


def move_picks(uint64_t key, int64_t[::1] positions, int64_t total):
    """Move each pick on, as a reservoir of one does, until the stream has the length `total`.

    From position t, a pick jumps to just past t / (a uniform draw).
    """
    cdef Py_ssize_t pick
    cdef uint64_t pick_key
    cdef int64_t t
    cdef double target
    with nogil:
        for pick in range(positions.shape[0]):
            pick_key = random_bits(key, pick)
            t = positions[pick]
            while t < total and (target := t / random_uniform(pick_key, t)) < total:
                t = min(max(<int64_t>target, t) + 1, total)
            positions[pick] = t


def count_items(
    const int32_t[::1] items,
    const int64_t[::1] weights,
    const int64_t[::1] places,
    int64_t[::1] counts,
    int64_t[::1] earlier,
):
    """Add each row's weight to `counts[item + 1]`, where the item -1 stands for those not picked.

    `places` are ascending picks, counted from the block's start. For each, `earlier` gets how often
    its item occurs in the block before it.
    """
    cdef bint is_weighted = weights is not None
    cdef int64_t passed = 0  # This is the weight of the rows so far.
    cdef int64_t weight
    cdef Py_ssize_t pick = 0
    cdef Py_ssize_t row
    with nogil:
        for row in range(items.shape[0]):
            weight = weights[row] if is_weighted else 1
            while pick < places.shape[0] and places[pick] <= passed + weight:
                earlier[pick] = counts[items[row] + 1] + (places[pick] - 1 - passed)
                pick += 1
            counts[items[row] + 1] += weight
            passed += weight
