"""How one KLL sketch takes in values, compacts them, and merges.

New values go to level 0. When the sketch has too many items, one level is compacted: it is sorted,
and every other item moves up a level, where it counts twice. A coin says whether those are the odd
or the even ones, so a rank is as likely to rise as to fall, by at most the level's weight.

Many values that come at once are thinned, which does the work of several compactions: they are put
roughly in order, and one is picked at random from each window of 2^h neighbours, for level h.

Once the stream is long, the lowest levels would add nothing but work. A sampler takes their place.
"""

from libc.math cimport pow, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from mergeable.core.machine cimport bit_length, multiply_high
from mergeable.core.memory cimport allocate, release
from mergeable.core.rulers cimport Range, range_of
from mergeable.core.sorting cimport RoughOrder
from mergeable.hashing.splitmix cimport random_bits
from mergeable.quantiles.kll.levels cimport (
    copy_levels,
    extend,
    halve,
    level_size,
    level_start,
    push,
    set_capacity,
)


cdef enum:
    # Until it settles, a sketch may hold so many times `max_items`. Compacting longer levels less
    # often is both cheaper and more accurate.
    OVERFILL = 4
    LEAST_THINNED = 2  # Values are thinned if they are more than so many times `max_items`,
    MOST_THINNED = 32  # and up to so many times at once, which keeps the work in the cache.
    LONGEST_PIECE = 1 << 24  # Whatever `max_items` is, no more are taken at once.
    MOST_UNSURE = 4  # In a thinning, at most so many windows can err about any one rank.
    QUICK_LEVEL = 3  # A sampler that has reached this level is quicker than thinning.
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
    cdef Py_ssize_t i, done = 0
    cdef Range piece
    if not kll.total:
        kll.min = values[0]
        kll.max = values[0]
    while done < count:
        piece = range_of(values + done, min(count - done, piece_size(max_items)))
        kll.min = min(kll.min, piece.low)
        kll.max = max(kll.max, piece.high)
        if weights:
            for i in range(done, done + piece.count):
                insert(kll, values[i], weights[i], max_items, sorter)
        else:
            take_piece(kll, piece, max_items, sorter)
        done += piece.count
    return 0


cdef inline Py_ssize_t piece_size(Py_ssize_t max_items) noexcept nogil:
    return min(MOST_THINNED * max_items, LONGEST_PIECE)


cdef inline int take_piece(
    Kll* kll, Range piece, Py_ssize_t max_items, Sorter sorter
) except -1 nogil:
    """Take in values of weight 1, each stretch of them in the way that suits it."""
    cdef Py_ssize_t taken
    cdef int level
    while piece.count:
        level = sampling_level(kll, max_items)
        if level and (kll.history.sampler.filled or not piece.count >> level):
            taken = sample(kll, piece.first, piece.count, is_repeated=False)
        elif level < QUICK_LEVEL and piece.count > LEAST_THINNED * max_items:
            taken = piece.count
            kll.total += taken
            thin(kll, piece, 0, max_items, sorter)
        elif level:
            taken = sample_whole_windows(kll, piece.first, piece.count >> level)
        else:
            taken = fill_level_0(kll, piece.first, piece.count, max_items)
        compact(kll, OVERFILL * max_items, sorter)
        piece.first += taken
        piece.count -= taken
    return 0


cdef inline Py_ssize_t fill_level_0(
    Kll* kll, const int64_t* values, Py_ssize_t count, Py_ssize_t max_items
) except -1 nogil:
    """Append values until it is time to compact or to start sampling, and return how many."""
    count = min(count, max(OVERFILL * max_items + 1 - kll.levels.size, 1))
    if may_sample(kll):
        count = min(count, sampling_threshold(max_items) - kll.total)
    memcpy(extend(&kll.levels, 0, count), values, count * sizeof(int64_t))
    kll.total += count
    return count


cdef int insert(
    Kll* kll, int64_t value, int64_t weight, Py_ssize_t max_items, Sorter sorter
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
        compact(kll, OVERFILL * max_items, sorter)
    return 0


# Thinning


cdef int thin(
    Kll* kll, Range items, int level, Py_ssize_t max_items, Sorter sorter
) except -1 nogil:
    """Take in many items that each weigh 2^level, as at most `max_items` on a higher level and a
    few that are left over. The caller counts their weight.

    A pick can err about a rank only if its window has items on both sides of that rank. Such a
    window overlaps the bucket in which the rank falls, so short buckets keep the error small.
    """
    cdef int rise = bit_length(items.count // (max_items + 1))
    cdef Py_ssize_t window = 1LL << rise
    cdef Py_ssize_t windows = items.count >> rise
    cdef Py_ssize_t left = items.count - windows * window
    if left:
        memcpy(extend(&kll.levels, level, left), items.first, left * sizeof(int64_t))
    items.first += left
    items.count -= left

    cdef History* history = writable_history(kll)
    cdef uint64_t bits = draw(kll, quick_digest(items.first, items.count))
    cdef RoughOrder order
    sorter.sort_roughly(items, (MOST_UNSURE - 1) * window, &order)
    pick(order.values, windows, rise, bits, extend(&kll.levels, level + rise, windows))

    cdef bint may_err = order.longest > 1 or order.values[0] != order.values[items.count - 1]
    cdef Py_ssize_t unsure = (order.longest + window - 2) // window + 1
    cdef double half_weight = 1LL << (level + rise - 1)
    note_origin(history, may_err, bits)
    if may_err:
        history.variance += unsure * half_weight * half_weight
    return 0


cdef void pick(
    const int64_t* values, Py_ssize_t windows, int rise, uint64_t key, int64_t* picks
) noexcept nogil:
    """Pick one value at random from each of so many windows of 2^rise."""
    cdef uint64_t bits = 0
    cdef int unused = 0  # So many of those are still fresh.
    cdef Py_ssize_t i
    for i in range(windows):
        if unused < rise:
            bits = random_bits(key, i)
            unused = 64
        picks[i] = values[(i << rise) + (bits & ((1ULL << rise) - 1))]
        bits >>= rise
        unused -= rise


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


cdef Py_ssize_t sample_whole_windows(
    Kll* kll, const int64_t* values, Py_ssize_t windows
) except -1 nogil:
    """While no window is open, sample one or more at once. Returns how many values that took."""
    cdef int level = kll.history.sampler.level
    cdef int64_t window = 1LL << level
    cdef int64_t* picks = extend(&kll.levels, level, windows)
    pick(values, windows, level, draw(kll, values[0]), picks)
    draw(kll, quick_digest(picks, windows))  # Streams that differ anywhere soon pick differently.
    kll.history.variance += windows * (window / 2.0) * (window / 2.0)
    kll.total += windows * window
    return windows * window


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
    cdef bint may_err = items[0] != items[count - 1]
    cdef int coin = toss(history, level, bits) if may_err else 0
    note_origin(history, may_err, bits)
    return halve(&kll.levels, level, leaves_first=bits >> 1 & 1, coin=coin)


cdef inline void note_origin(History* history, bint may_err, uint64_t bits) noexcept nogil:
    """Note a compaction or a thinning, and the random bits that it drew."""
    if history.origin <= STILL_EXACT:
        history.origin = origin_from(bits) if may_err else STILL_EXACT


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


cdef uint64_t quick_digest(const int64_t* values, Py_ssize_t count) noexcept nogil:
    """A weaker hash at half the cost, for where every value of a stream goes through it."""
    cdef uint64_t total = 0
    cdef uint64_t a, b
    cdef int64_t value
    for value in values[:count]:
        a = value ^ 0x9E3779B97F4A7C15ULL
        b = value ^ 0xBF58476D1CE4E5B9ULL
        total += multiply_high(a, b) ^ a * b  # In this loop, gcc makes `fold_product` slower.
    return total


cdef int64_t origin_from(uint64_t bits) noexcept nogil:
    """A random origin, which is always above `STILL_EXACT`."""
    return bits >> 1 | 2


# Merging


cdef int merge(Kll* kll, Others others, Py_ssize_t max_items, Sorter sorter) except -1 nogil:
    """Take in other sketches, as many at a time as make a piece, and settle."""
    cdef Others some
    cdef Py_ssize_t size
    while others.count:
        some = Others(others.array, others.places, 1)
        if kll.total:
            size = other_at(others, 0).levels.size
            while some.count < others.count:
                size += other_at(others, some.count).levels.size
                if size > piece_size(max_items):
                    break
                some.count += 1
            merge_piece(kll, some, max_items, sorter)
        elif other_at(others, 0).total:
            copy(kll, other_at(others, 0))
        others.places += some.count
        others.count -= some.count
    return settle(kll, max_items, sorter)


cdef inline const Kll* other_at(Others others, Py_ssize_t i) noexcept nogil:
    return others.array + others.places[i]


cdef int merge_piece(Kll* kll, Others others, Py_ssize_t max_items, Sorter sorter) except -1 nogil:
    """The levels are joined. Another's open window comes in as a value of that weight, and since
    its candidate may not be a fair pick yet, the weight counts as slack.
    """
    cdef const Kll* other
    cdef Py_ssize_t i
    cdef int level, top = 0
    for i in range(others.count):
        other = other_at(others, i)
        if other.total:
            if other.history:
                join_errors(writable_history(kll), other.history)
            kll.total += other.total - read_history(other).sampler.filled
            kll.min = min(kll.min, other.min)
            kll.max = max(kll.max, other.max)
            kll.random_state += other.random_state
            top = max(top, other.levels.top)
    for level in range(top, -1, -1):
        join_level(kll, others, level, max_items, sorter)
    compact(kll, OVERFILL * max_items, sorter)

    cdef Sampler window
    if kll.history:
        for i in range(others.count):
            window = read_history(other_at(others, i)).sampler
            insert(kll, window.candidate, window.filled, max_items, sorter)
        kll.history.slack = min(kll.history.slack, <uint64_t>kll.total)
    return 0


cdef int join_level(
    Kll* kll, Others others, int level, Py_ssize_t max_items, Sorter sorter
) except -1 nogil:
    """Take in the others' items on one level, and thin them if they are many."""
    cdef Py_ssize_t i, size, count = 0
    for i in range(others.count):
        count += size_at(other_at(others, i), level)
    if not count:
        return 0
    cdef bint is_thinned = count > LEAST_THINNED * max_items
    cdef int64_t* gathered = <int64_t*>allocate(count * sizeof(int64_t)) if is_thinned else NULL
    cdef int64_t* end = gathered if is_thinned else extend(&kll.levels, level, count)
    cdef const Levels* theirs
    try:
        for i in range(others.count):
            theirs = &other_at(others, i).levels
            size = size_at(other_at(others, i), level)
            if size:
                memcpy(end, theirs.items + level_start(theirs, level), size * sizeof(int64_t))
                if is_thinned:  # Thinning heeds the order, which storing a sketch does not keep.
                    sort_level(end, size, sorter)
                end += size
        if is_thinned:
            thin(kll, Range(gathered, count, kll.min, kll.max), level, max_items, sorter)
    finally:
        release(gathered)
    return 0


cdef inline Py_ssize_t size_at(const Kll* kll, int level) noexcept nogil:
    return level_size(&kll.levels, level) if level <= kll.levels.top else 0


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
    copy_levels(&empty.levels, &source.levels)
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
