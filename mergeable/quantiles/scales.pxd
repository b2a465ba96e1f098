# For the short ways into a lone quantile sketch: its `Scale`, which says what its codes stand for.
# These functions run no Python code. Where a scale would have to widen, they change nothing and
# return false, which leaves the call to the general way.

from libc.stdint cimport int64_t

from mergeable.engine.states cimport Counted
from mergeable.engine.tags cimport Tags
from mergeable.values.keyview cimport FLOAT, INT, NULL_KIND
from mergeable.values.plain cimport Plain
from mergeable.values.rules cimport float_code


cdef inline int encode_plain(
    Counted owner, Tags scales, const Plain* plain, int64_t* codes
) except -1:
    """Write the codes of plain numbers. Returns the kind of their scale, INT or FLOAT, or false."""
    cdef int kind = scales.first().kind
    cdef Py_ssize_t i
    if plain.kind != INT and plain.kind != FLOAT:
        return False
    if kind == NULL_KIND:
        kind = plain.kind
        scales.set_first(owner.INTEGERS if kind == INT else owner.FLOATS)
    if kind != plain.kind and kind != FLOAT:
        return False
    for i in range(plain.count):
        if kind == INT:
            codes[i] = plain.values[i].integer
        elif plain.kind == INT:
            codes[i] = float_code(<double>plain.values[i].integer)
        else:
            codes[i] = float_code(plain.values[i].real)
    return kind


cdef inline bint share_scale(Counted owner, Counted other) except -1:
    """Whether the other's codes mean the same here. An empty sketch takes the other's scale."""
    cdef Tags scales = owner.scales
    ours = scales.first()
    theirs = (<Tags?>other.scales).first()
    if ours is theirs or not theirs.kind:
        return True
    if not ours.kind:
        scales.set_first(theirs)
        return True
    return ours.kind == theirs.kind and ours.tick == theirs.tick and ours.zone == theirs.zone
