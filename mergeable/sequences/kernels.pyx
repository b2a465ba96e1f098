"""The loops of the three sequence sketches. Each sketch's own module explains its algorithm."""

cimport cython
from libc.math cimport INFINITY, ceil, floor, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memmove

from mergeable.core.memory cimport allocate, reallocate, release

import numpy as np

# Inversions


def sort_and_count(values):
    """The values in order, and the number of their inversions, by merge sort."""
    rows = np.array([values, values], np.int64)
    cdef int64_t[:, ::1] row = rows  # Each pass merges from one row into the other.
    cdef Py_ssize_t size = row.shape[1]
    cdef Py_ssize_t width = 1
    cdef Py_ssize_t start
    cdef int source = 0
    cdef int64_t count = 0
    with nogil:
        while width < size:
            start = 0
            while start < size:
                count += merge_and_count(
                    &row[source, start],
                    min(width, size - start),
                    min(2 * width, size - start),
                    &row[1 - source, start],
                )
                start += 2 * width
            source = 1 - source
            width *= 2
    return rows[source], count


cdef inline int64_t merge_and_count(
    const int64_t* values, Py_ssize_t middle, Py_ssize_t size, int64_t* merged
) noexcept nogil:
    """Merge the sorted values before and after the middle, counting how many each overtakes."""
    cdef Py_ssize_t left = 0
    cdef Py_ssize_t right = middle
    cdef Py_ssize_t overtakes  # It is 0 or 1, since a branch would be mispredicted half the time.
    cdef int64_t count = 0
    while left < middle and right < size:
        overtakes = values[right] < values[left]
        merged[left + right - middle] = min(values[left], values[right])
        count += (middle - left) & -overtakes
        left += 1 - overtakes
        right += overtakes
    for left in range(left, middle):
        merged[left + size - middle] = values[left]
    for right in range(right, size):
        merged[right] = values[right]
    return count


def needed_ranks(const int64_t[:] through, const int64_t[:] before, int64_t n, double share):
    """The positions of the values of a `Ranks` that must stay, if a rank's doubt may be this share
    of its distance from the nearer end. There are at least two values.
    """
    positions = np.empty(through.shape[0], np.int64)
    cdef int64_t[::1] kept = positions
    cdef Py_ssize_t count = 1
    cdef Py_ssize_t i
    cdef int64_t low, high
    kept[0] = 0
    with nogil:
        for i in range(1, through.shape[0] - 1):
            # Without value i, a rank near it could be anywhere from low to high.
            low = through[kept[count - 1]]
            high = before[i + 1]
            if high - low > share * min(low, n - high):
                kept[count] = i
                count += 1
    kept[count] = through.shape[0] - 1
    return positions[: count + 1]


# The longest increasing subsequence


cdef enum:
    PAGE = 128  # A page is split when it has so many piles.

# From one pile to the next, the end and the length rise, and the loss never falls.
cdef struct Pile:
    int64_t end  # This is the smallest value that is known to end a subsequence of this length.
    int64_t length
    int64_t loss  # A longer one may have been dropped, but it was longer by no more than this.

cdef struct Page:
    Pile* piles
    Py_ssize_t size
    int64_t end  # This is the end of its last pile.


@cython.final
cdef class Patience:
    """The piles of patience sorting, in short pages, so that an insertion moves only a few."""

    cdef Page* pages  # They ascend. There is at least one, and only a lone one can be empty.
    cdef Py_ssize_t n_pages
    cdef Py_ssize_t n_piles
    cdef readonly int64_t limit  # The piles are thinned when they are this many.
    cdef double epsilon

    def __cinit__(self, const int64_t[:, :] rows, int64_t limit, double epsilon):
        self.limit = limit
        self.epsilon = epsilon
        self.add_page(0)
        cdef Py_ssize_t i
        for i in range(rows.shape[0]):
            self.append(Pile(rows[i, 0], rows[i, 1], rows[i, 2]))

    def __dealloc__(self):
        self.keep_pages(0)
        release(self.pages)

    def rows(self):
        """A row for each pile: its end, its length and its loss."""
        rows = np.empty((self.n_piles, 3), np.int64)
        cdef int64_t[:, ::1] target = rows
        if self.n_piles:
            self.copy_piles(<Pile*>&target[0, 0])
        return rows

    def deal(self, const int64_t[:] values, int64_t seen):
        """Take in values, which come after so many others."""
        cdef Py_ssize_t i
        with nogil:
            for i in range(values.shape[0]):
                self.deal_one(values[i])
                if self.n_piles == self.limit:
                    self.thin(seen + i + 1)

    cdef inline int deal_one(self, int64_t value) except -1 nogil:
        """The value extends the last pile that ends below it."""
        cdef Py_ssize_t number = count_below(self.pages, self.n_pages - 1, value)
        cdef Page* page = &self.pages[number]
        cdef Py_ssize_t place = count_below(page.piles, page.size, value)
        cdef Pile below = Pile(0, 0, 0)
        if place:
            below = page.piles[place - 1]
        elif number:
            below = last_pile(page - 1)
        cdef Pile* above = page.piles + place
        if place < page.size and (above.length == below.length + 1 or above.end == value):
            above.end = value
            page.end = last_pile(page).end
            return 0
        return self.insert(number, place, Pile(value, below.length + 1, below.loss))

    cdef int thin(self, int64_t n) except -1 nogil:
        """Thin the piles to about 1.5 sqrt(n / epsilon), and set the next limit to twice that."""
        cdef Pile longest = last_pile(&self.pages[self.n_pages - 1])
        cdef double budget = self.epsilon * longest.length
        cdef int64_t left = <int64_t>budget - longest.loss
        # Once half of the budget is spent, thinning gets gentler, so that it never runs out.
        cdef double size = floor(1.5 * sqrt(n / self.epsilon) * max(1, budget / (2.0 * left + 1)))
        if self.n_piles > size:
            self.keep_one_in(<int64_t>min(ceil(longest.length / size), left + 1.0))
        self.limit = max(<int64_t>min(2 * size, 2.0**62), self.n_piles * 5 // 4 + 1)
        return 0

    cdef int keep_one_in(self, int64_t gap) except -1 nogil:
        """Keep the longest, and the first of every `gap` lengths. That loses at most gap - 1."""
        cdef Py_ssize_t count = self.n_piles
        cdef Pile* piles = <Pile*>allocate(count * sizeof(Pile))
        self.copy_piles(piles)
        self.keep_pages(1)
        self.n_piles = self.pages[0].size = 0
        cdef Pile kept = piles[0]
        cdef Py_ssize_t i
        try:
            for i in range(1, count):
                if i == count - 1 or (piles[i].length - 1) // gap > (kept.length - 1) // gap:
                    self.append(kept)
                    kept = Pile(piles[i].end, piles[i].length, kept.loss)
                kept.loss = max(kept.loss, piles[i].length + piles[i].loss - kept.length)
        finally:
            release(piles)
        return self.append(kept)

    cdef int append(self, Pile pile) except -1 nogil:
        return self.insert(self.n_pages - 1, self.pages[self.n_pages - 1].size, pile)

    cdef int insert(self, Py_ssize_t number, Py_ssize_t place, Pile pile) except -1 nogil:
        cdef Page* page = &self.pages[number]
        if place < page.size:
            memmove(page.piles + place + 1, page.piles + place, (page.size - place) * sizeof(Pile))
        page.piles[place] = pile
        page.size += 1
        page.end = last_pile(page).end
        self.n_piles += 1
        if page.size == PAGE:  # Its upper half moves to a new page.
            self.add_page(number + 1)
            page = &self.pages[number]
            memcpy(page[1].piles, page.piles + PAGE // 2, PAGE // 2 * sizeof(Pile))
            page[1].size = page.size = PAGE // 2
            page[1].end = page.end
            page.end = last_pile(page).end
        return 0

    cdef int add_page(self, Py_ssize_t number) except -1 nogil:
        self.pages = <Page*>reallocate(self.pages, (self.n_pages + 1) * sizeof(Page))
        cdef Page page = Page(<Pile*>allocate(PAGE * sizeof(Pile)), 0, 0)
        cdef Page* place = self.pages + number
        memmove(place + 1, place, (self.n_pages - number) * sizeof(Page))
        place[0] = page
        self.n_pages += 1
        return 0

    cdef void keep_pages(self, Py_ssize_t count) noexcept nogil:
        while self.n_pages > count:
            self.n_pages -= 1
            release(self.pages[self.n_pages].piles)

    cdef void copy_piles(self, Pile* target) noexcept nogil:
        cdef Page page
        for page in self.pages[: self.n_pages]:
            memcpy(target, page.piles, page.size * sizeof(Pile))
            target += page.size


cdef inline Pile last_pile(const Page* page) noexcept nogil:
    return page.piles[page.size - 1]


ctypedef fused Ended:
    Pile
    Page


cdef inline Py_ssize_t count_below(Ended* items, Py_ssize_t size, int64_t value) noexcept nogil:
    """How many of some ascending piles or pages end below a value."""
    if not size or items[size - 1].end < value:
        return size
    cdef Py_ssize_t place = 0
    cdef Py_ssize_t half
    while size > 1:
        half = size >> 1
        place += half & -<Py_ssize_t>(items[place + half - 1].end < value)
        size -= half
    return place


# Histograms. An array of runs has a row for each, with the fields of a `Run`.


cdef struct Run:
    double count  # It has so many neighbouring values of the series.
    double mean
    double error  # This is the sum of their squared distances from the mean.


cdef inline Run run_at(const double[:, :] runs, Py_ssize_t i) noexcept nogil:
    return Run(runs[i, 0], runs[i, 1], runs[i, 2])


cdef inline Run joined(Run a, Run b) noexcept nogil:
    """Two runs as one, by Chan's formula, which loses nothing to a large mean."""
    cdef double gap = b.mean - a.mean
    cdef double share = b.count / (a.count + b.count)
    cdef double error = a.error + b.error + gap * gap * a.count * share
    return Run(a.count + b.count, a.mean + gap * share, error)


def joined_pairs(const double[:, :] runs):
    """Each two neighbours as one run, without a last odd one."""
    pairs = np.empty((runs.shape[0] // 2, 3))
    cdef Run* pair = runs_in(pairs)
    cdef Py_ssize_t i
    for i in range(runs.shape[0] // 2):
        pair[i] = joined(run_at(runs, 2 * i), run_at(runs, 2 * i + 1))
    return pairs


def extended(runs, const double[:, :] more, double allowance, Py_ssize_t limit):
    """Append runs until there are `limit`, joining each to the last if that keeps its error within
    the allowance. Returns all the runs, and how many of the new ones were taken.
    """
    cdef Py_ssize_t size = len(runs)
    result = np.empty((min(size + more.shape[0], limit), 3))
    result[:size] = runs
    cdef Run* held = runs_in(result)
    cdef Py_ssize_t taken = 0
    with nogil:
        while taken < more.shape[0] and size < limit:
            if size:
                taken = lengthen(&held[size - 1], more, taken, allowance)
            if taken < more.shape[0]:
                held[size] = run_at(more, taken)
                size += 1
                taken += 1
    return result[:size].copy(), taken


cdef inline Py_ssize_t lengthen(
    Run* last, const double[:, :] more, Py_ssize_t first, double allowance
) noexcept nogil:
    """Join runs to the last, from `first` on. Returns the place of the one that does not fit."""
    cdef Run run = last[0]  # Each step waits for the one before, so this stays out of memory.
    cdef Run both
    while first < more.shape[0]:
        both = joined(run, run_at(more, first))
        if not both.error <= allowance:
            break
        run = both
        first += 1
    last[0] = run
    return first


def best_pieces(const double[:, :] runs, Py_ssize_t most):
    """The runs joined into at most so many with the least error, by dynamic programming."""
    cdef Py_ssize_t size = runs.shape[0]
    # costs[stop, b] is the least error of the runs before `stop` in at most b pieces.
    cdef double[:, ::1] costs = np.full((size + 1, most + 1), INFINITY)
    costs[0, :] = 0
    cdef Py_ssize_t start, stop
    cdef Run piece
    with nogil:
        for stop in range(1, size + 1):
            piece = Run(0, runs[stop - 1, 1], 0)
            for start in range(stop - 1, -1, -1):
                piece = joined(piece, run_at(runs, start))
                lower_to(&costs[stop, 1], &costs[start, 0], piece.error, most)

    # The pieces are traced back from the end. Of equally good ones, the longest is taken.
    pieces = np.empty((most, 3))
    cdef Run* chosen = runs_in(pieces)
    cdef Py_ssize_t cut = size
    cdef double lowest
    while cut and most:
        most -= 1
        stop = cut
        lowest = INFINITY
        piece = Run(0, runs[stop - 1, 1], 0)
        for start in range(stop - 1, -1, -1):
            piece = joined(piece, run_at(runs, start))
            if costs[start, most] + piece.error <= lowest:
                lowest = costs[start, most] + piece.error
                chosen[most] = piece
                cut = start
    return pieces[most:]


cdef inline void lower_to(
    double* best, const double* earlier, double error, Py_ssize_t count
) noexcept nogil:
    """Lower each best cost to an earlier cost plus the error, if that is less."""
    cdef Py_ssize_t b
    for b in range(count):
        best[b] = min(best[b], earlier[b] + error)


cdef Run* runs_in(double[:, ::1] rows) noexcept:
    return <Run*>&rows[0, 0] if rows.shape[0] else NULL
