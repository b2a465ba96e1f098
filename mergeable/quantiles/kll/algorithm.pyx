"""How one KLL sketch takes in values, compacts them, and merges.

New values go to level 0. When the sketch has too many items, one level is compacted: it is sorted,
and every other item moves up a level, where it counts twice. A coin says whether those are the odd
or the even ones, so a rank is as likely to rise as to fall, by at most the level's weight.

Once the stream is long, the lowest levels would add nothing but work. A sampler takes their place.
"""

from libc.math cimport pow, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from mergeable.core.machine cimport bit_length
from mergeable.hashing.splitmix cimport random_bits
from mergeable.quantiles.kll.levels cimport (
    append,
    halve,
    join_levels,
    level_size,
    level_start,
    push,
    set_capacity,
)


cdef enum:
    # Until it settles, a sketch may hold so many times `max_items`. Compacting longer levels less
    # often is both cheaper and more accurate.
    OVERFILL = 4
    MOST_RUNS = 8  # A level of up to so many ascending runs is sorted by merging them,
    LEAST_MERGED = 32  # unless it has fewer items than this.

# In simulation the error is least when each level is 2^0.7 times as long as the one below it.
cdef double[64] DISCOUNTS = [pow(2, -0.7 * level) for level in range(64)]


# Updating


cdef int update(
    Kll* kll,
    const int64_t* values,
    const int64_t* weights,
    Py_ssize_t count,
    Py_ssize_t max_items,
    Sorter sorter,
) except -1 nogil:
    """Take in one or more values. `weights` are positive, or NULL if all are 1.

    The sketch may be left overfull, so call `settle` after the last batch.
    """
    cdef Py_ssize_t limit = OVERFILL * max_items
    cdef Py_ssize_t i = 0
    note_extremes(kll, values, count)
    if weights:
        for i in range(count):
            insert(kll, values[i], weights[i], max_items, limit, sorter)
        return 0
    while i < count:
        if sampling_level(kll, max_items):
            i += sample(kll, values + i, count - i, is_repeated=False)
        else:
            i += fill_level_0(kll, values + i, count - i, max_items)
        compact(kll, limit, sorter)
    return 0


cdef inline void note_extremes(Kll* kll, const int64_t* values, Py_ssize_t count) noexcept nogil:
    cdef int64_t low = kll.min if kll.total else values[0]
    cdef int64_t high = kll.max if kll.total else values[0]
    cdef Py_ssize_t i
    for i in range(count):
        low = min(low, values[i])
        high = max(high, values[i])
    kll.min = low
    kll.max = high


cdef inline Py_ssize_t fill_level_0(
    Kll* kll, const int64_t* values, Py_ssize_t count, Py_ssize_t max_items
) except -1 nogil:
    """Append values until it is time to compact or to start sampling, and return how many."""
    count = min(count, max(OVERFILL * max_items + 1 - kll.levels.size, 1))
    if may_sample(kll):
        count = min(count, sampling_threshold(max_items) - kll.total)
    append(&kll.levels, values, count)
    kll.total += count
    return count


cdef int insert(
    Kll* kll, int64_t value, int64_t weight, Py_ssize_t max_items, Py_ssize_t limit, Sorter sorter
) except -1 nogil:
    """Take in one value of any weight. Each bit of the weight becomes an item on its own level,
    except for the part that belongs in a window of the sampler.
    """
    cdef int64_t window
    cdef int level
    while weight:
        window = 1LL << sampling_level(kll, max_items)
        if weight < window or (kll.history and kll.history.sampler.filled):
            weight -= sample(kll, &value, weight, is_repeated=True)
        else:
            level = bit_length(weight) - 1
            push(&kll.levels, value, level)
            kll.total += 1LL << level
            weight -= 1LL << level
        compact(kll, limit, sorter)
    return 0


# Sampling


cdef inline bint may_sample(const Kll* kll) noexcept nogil:
    """A sketch that has never had to compact is exact, however large its weights, and stays so."""
    return kll.history != NULL and kll.history.origin != NEVER_COMPACTED


cdef inline int64_t sampling_threshold(int64_t max_items) noexcept nogil:
    """Sampling starts at this total weight, and its window doubles whenever the total does. That
    keeps the sampler's variance a small part of the whole.
    """
    return max_items * max_items // 3


cdef inline int sampling_level(Kll* kll, Py_ssize_t max_items) noexcept nogil:
    """The level that the sampler feeds, or 0 if it has not started. It rises between windows."""
    if kll.history == NULL:
        return 0
    cdef Sampler* sampler = &kll.history.sampler
    if may_sample(kll) and not sampler.filled:
        sampler.level = max(sampler.level, bit_length(kll.total // sampling_threshold(max_items)))
    return sampler.level


cdef inline int64_t sample(
    Kll* kll, const int64_t* values, int64_t count, bint is_repeated
) except -1 nogil:
    """Let values into the sampler's window until it is full, and return how many that took.

    With `is_repeated`, they are `count` copies of the first.
    """
    cdef Sampler* sampler = &kll.history.sampler
    cdef int64_t window = 1LL << sampler.level
    if not sampler.filled:
        sampler.candidate = values[0]
        sampler.target = draw(kll, values[0]) & (window - 1)

    count = min(count, window - sampler.filled)
    cdef int64_t place = sampler.target - sampler.filled
    if 0 <= place < count:
        sampler.candidate = values[0 if is_repeated else place]
    if sampler.filled + count == window:
        push(&kll.levels, sampler.candidate, sampler.level)
        kll.history.variance += (window / 2.0) * (window / 2.0)
        sampler[0] = Sampler(sampler.level, 0, 0, 0)
    else:
        sampler.filled += count
    kll.total += count
    return count


# Compacting


cdef int settle(Kll* kll, Py_ssize_t max_items, Sorter sorter) except -1 nogil:
    """Bring a sketch back to `max_items`, and give back the memory that it took while overfull."""
    compact(kll, max_items, sorter)
    if kll.levels.capacity > max_items + max_items // 2:
        set_capacity(&kll.levels, max_items)
    return 0


cdef int compact(Kll* kll, Py_ssize_t limit, Sorter sorter) except -1 nogil:
    """Compact levels until at most `limit` items are left. The limit must be more than the number
    of levels, so that some level always has a pair.
    """
    while kll.levels.size > limit:
        compact_level(kll, fullest_level(&kll.levels), sorter)
    return 0


cdef int fullest_level(const Levels* levels) noexcept nogil:
    """The level that is longest for its height. One of under seven items frees so little that it
    gets only a token score, which dividing by 64 keeps below that of any longer level of its
    height. A level without a pair gets none.
    """
    cdef double score, best_score = 0
    cdef int level, best_level = 0
    cdef Py_ssize_t size
    for level in range(levels.top + 1):
        size = level_size(levels, level)
        score = max(size - 6.0, (size // 2) / 64.0) * DISCOUNTS[level]
        if score > best_score:
            best_score = score
            best_level = level
    return best_level


cdef int compact_level(Kll* kll, int level, Sorter sorter) except -1 nogil:
    cdef History* history = writable_history(kll)
    cdef int64_t* items = kll.levels.items + level_start(&kll.levels, level)
    cdef Py_ssize_t count = level_size(&kll.levels, level)
    sort_level(items, count, sorter)
    cdef uint64_t bits = draw(kll, digest(items, count))
    cdef int coin = 0
    if items[0] != items[count - 1]:
        coin = toss(history, level, bits)
        if history.origin <= STILL_EXACT:
            history.origin = origin_from(bits)
    elif history.origin == NEVER_COMPACTED:
        history.origin = STILL_EXACT
    return halve(&kll.levels, level, leaves_first=bits >> 1 & 1, coin=coin)


cdef inline int toss(History* history, int level, uint64_t bits) noexcept nogil:
    """The coin for a compaction. Every second one on a level is the opposite of the one before.
    Where both err, their errors cancel, so the two add to the variance only once.
    """
    cdef uint64_t mask = 1ULL << level
    cdef double item_weight = mask
    cdef int coin
    if history.pending & mask:
        coin = 0 if history.coins & mask else 1
        history.coins &= ~mask
    else:
        coin = bits & 1
        history.coins |= mask if coin else 0
        history.variance += item_weight * item_weight
    history.pending ^= mask
    return coin


cdef inline uint64_t draw(Kll* kll, uint64_t data) noexcept nogil:
    """64 random bits. They depend on the data, so that sketches of one seed toss unlike coins."""
    kll.random_state = random_bits(kll.random_state ^ data, kll.total)
    return kll.random_state


cdef uint64_t digest(const int64_t* items, Py_ssize_t count) noexcept nogil:
    """A hash of all the items. One alone, such as the median, is the same in many streams."""
    cdef uint64_t total = 0
    cdef Py_ssize_t i
    for i in range(count):
        total += random_bits(0, items[i])
    return total


cdef int64_t origin_from(uint64_t bits) noexcept nogil:
    """A random origin, which is always above `STILL_EXACT`."""
    return bits >> 1 | 2


# Merging


cdef int merge(
    Kll* kll, const Kll* other, bint is_last, Py_ssize_t max_items, Sorter sorter
) except -1 nogil:
    """Take in another sketch. Call `settle` after the last of several.

    Unless `is_last`, the sketch may stay overfull for the next merge.

    The levels are joined. The other's open window comes in as a value of that weight, and since
    its candidate may not be a fair pick yet, the weight counts as slack.
    """
    if not other.total:
        return 0
    if not kll.total:
        return copy(kll, other)
    cdef Py_ssize_t limit = max_items if is_last else OVERFILL * max_items
    cdef Sampler window = read_history(other).sampler
    if other.history:
        join_errors(writable_history(kll), other.history)
    join_levels(&kll.levels, &other.levels)
    kll.total += other.total - window.filled
    kll.min = min(kll.min, other.min)
    kll.max = max(kll.max, other.max)
    kll.random_state += other.random_state
    if kll.levels.size > limit:
        compact(kll, max_items, sorter)
    insert(kll, window.candidate, window.filled, max_items, limit, sorter)
    if kll.history:
        kll.history.slack = min(kll.history.slack, <uint64_t>kll.total)
    return 0


cdef void join_errors(History* ours, const History* theirs) noexcept nogil:
    """Independent errors add their variances. Copies of one sketch err together, so they add
    their standard deviations.
    """
    cdef bint are_copies = ours.origin == theirs.origin and ours.origin != STILL_EXACT
    cdef double together = 2 * sqrt(ours.variance) * sqrt(theirs.variance) if are_copies else 0
    ours.variance = ours.variance + theirs.variance + together
    ours.slack += theirs.slack + theirs.sampler.filled
    if min(ours.origin, theirs.origin) > STILL_EXACT:
        ours.origin = min(ours.origin, theirs.origin)
    else:
        ours.origin = max(ours.origin, theirs.origin)


cdef int copy(Kll* empty, const Kll* source) except -1 nogil:
    if source.history:
        writable_history(empty)[0] = source.history[0]
    join_levels(&empty.levels, &source.levels)
    empty.total = source.total
    empty.min = source.min
    empty.max = source.max
    empty.random_state = source.random_state
    return 0


# Sorting


cdef int sort_level(int64_t* items, Py_ssize_t count, Sorter sorter) except -1 nogil:
    """Sort a level. Most are a few ascending runs, which earlier compactions sent up, and merging
    those is several times quicker than a general sort.
    """
    cdef Py_ssize_t[MOST_RUNS + 1] bounds  # Run r lies from `bounds[r]` to `bounds[r + 1]`.
    cdef Py_ssize_t runs = 0
    cdef Py_ssize_t i, best
    if count < LEAST_MERGED:
        return sorter.sort(items, NULL, count)
    bounds[0] = 0
    while bounds[runs] < count:
        if runs == MOST_RUNS:
            return sorter.sort(items, NULL, count)
        i = bounds[runs] + 1
        while i < count and items[i - 1] <= items[i]:
            i += 1
        runs += 1
        bounds[runs] = i

    while runs > 1:  # Each step merges the two neighbours that are shortest together.
        best = 0
        for i in range(1, runs - 1):
            if bounds[i + 2] - bounds[i] < bounds[best + 2] - bounds[best]:
                best = i
        merge_runs(
            items + bounds[best],
            bounds[best + 1] - bounds[best],
            bounds[best + 2] - bounds[best],
            sorter.room_for(count),
        )
        for i in range(best + 1, runs):
            bounds[i] = bounds[i + 1]
        runs -= 1
    return 0


cdef void merge_runs(
    int64_t* items, Py_ssize_t middle, Py_ssize_t count, int64_t* copies
) noexcept nogil:
    """Merge the run before `middle` with the run after it.

    The smallest and the largest items are placed at once, without branches, since the processor
    can work at both ends in the time of one.
    """
    memcpy(copies, items, count * sizeof(int64_t))
    cdef const int64_t* a = copies
    cdef const int64_t* a_end = copies + middle
    cdef const int64_t* b = a_end
    cdef const int64_t* b_end = copies + count
    cdef int64_t* end = items + count
    cdef Py_ssize_t from_b, from_a, _
    while a < a_end and b < b_end:
        for _ in range(min(a_end - a, b_end - b)):  # Neither run can end sooner than this.
            from_b = b[0] < a[0]
            items[0] = min(a[0], b[0])
            items += 1
            a += 1 - from_b
            b += from_b
            from_a = (a_end - 1)[0] > (b_end - 1)[0]
            end -= 1
            end[0] = max((a_end - 1)[0], (b_end - 1)[0])
            a_end -= from_a
            b_end -= 1 - from_a
    memcpy(items, a if a < a_end else b, (end - items) * sizeof(int64_t))
