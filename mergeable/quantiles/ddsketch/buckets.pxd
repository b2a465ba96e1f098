# The buckets of one DDSketch.

from libc.stdint cimport int32_t, int64_t

from mergeable.core.memory cimport reallocate
from mergeable.quantiles.ddsketch.keys cimport coarser


cdef struct Bucket:
    int64_t key
    double weight


cdef struct Buckets:
    Bucket* items  # These are the buckets that have any weight, by ascending key.
    int32_t size
    int32_t capacity
    int32_t halvings  # Neighbours were joined so many times. Each time lowers the scale by one.


cdef inline int set_capacity(Buckets* buckets, Py_ssize_t capacity) except -1 nogil:
    buckets.items = <Bucket*>reallocate(buckets.items, capacity * sizeof(Bucket))
    buckets.capacity = capacity
    return 0


cdef inline Py_ssize_t find(const Buckets* buckets, int64_t key) noexcept nogil:
    """The place of the bucket with this key, or -1. The search has no branch to mispredict."""
    cdef Py_ssize_t place = 0
    cdef Py_ssize_t left = buckets.size
    while left > 1:
        place += (left >> 1) * (buckets.items[place + (left >> 1)].key <= key)
        left -= left >> 1
    return place if left and buckets.items[place].key == key else -1


cdef inline int insert(
    Buckets* buckets, const int64_t* keys, const double* weights, Py_ssize_t count
) except -1 nogil:
    """Put in new buckets, whose keys ascend."""
    cdef Py_ssize_t old = buckets.size
    if old + count > buckets.capacity:
        set_capacity(buckets, old + max(count, old // 4))
    buckets.size += count
    while count:  # This merges from the end, where the room is.
        if old and buckets.items[old - 1].key > keys[count - 1]:
            old -= 1
            buckets.items[old + count] = buckets.items[old]
        else:
            count -= 1
            buckets.items[old + count] = Bucket(keys[count], weights[count])
    return 0


cdef inline void coarsen(Buckets* buckets, int halvings) noexcept nogil:
    """Join neighbours until they have been halved so many times in all, if they have not been."""
    cdef Py_ssize_t i, size = 0
    cdef Bucket bucket
    if halvings <= buckets.halvings:
        return
    for i in range(buckets.size):
        bucket = buckets.items[i]
        bucket.key = coarser(bucket.key, halvings - buckets.halvings)
        if size and buckets.items[size - 1].key == bucket.key:
            buckets.items[size - 1].weight += bucket.weight
        else:
            buckets.items[size] = bucket
            size += 1
    buckets.size = size
    buckets.halvings = halvings


cdef inline int settle(Buckets* buckets, Py_ssize_t max_bins) except -1 nogil:
    """Join neighbours until at most `max_bins` are left."""
    while buckets.size > max_bins:
        coarsen(buckets, buckets.halvings + 1)
    if buckets.capacity > max_bins:
        set_capacity(buckets, max_bins)
    return 0


cdef inline double weight_up_to(const Buckets* buckets, int64_t key) noexcept nogil:
    cdef double weight = 0
    cdef Py_ssize_t i
    for i in range(buckets.size):
        if buckets.items[i].key > key:
            break
        weight += buckets.items[i].weight
    return weight
