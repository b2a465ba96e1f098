"""A growing graph, and a search for short paths in it that hubs do not slow down.

The search goes breadth first from both ends. A hub is a vertex with many edges, and three things
spare the search from following them all:

- A hash table of the edges tells whether two small frontiers touch.
- A shortcut is the length of a path that an earlier search found between two hubs.
- The landmarks are the 64 largest hubs, and each vertex knows which of them are near it. In a
  skewed graph, most short paths pass through one.

In a large graph, each visit to a vertex misses the cache. So the last two steps of a search with a
limited reach only scan lists of arcs, and compare them through a bit for each vertex.

Edges are never removed, so a shortcut or a landmark may miss a path but never invents one.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from mergeable.core.machine cimport AHEAD, bit_length, prefetch
from mergeable.core.memory cimport allocate_zeros, reallocate, release
from mergeable.graphs.subgraphs cimport Edge, Subgraph
from mergeable.hashing.splitmix cimport random_bits

import numpy as np


cdef enum:
    FAR = 0x7FFFFFFF  # No path is this long.
    HUB = 16  # A vertex with more edges than this is a hub.
    RADIUS = 3  # A vertex knows of the landmarks up to so many edges away.
    ARCS_PER_VISIT = 16  # Scanning so many arcs costs as much as a visit to a vertex, or a lookup.

cdef struct Vertex:
    int64_t first_arc  # Its arcs lie side by side from here, in room for a power of two.
    int32_t degree
    # The other fields belong to the last side of a search that reached the vertex.
    int32_t next_reached
    int64_t mark
    int32_t hub  # This is the first hub on the way here, or this vertex if there was none.
    int32_t hub_depth

cdef struct Shortcut:
    uint64_t hubs
    int64_t length

cdef struct Nearby:
    uint64_t within[RADIUS + 1]  # For each distance, this has a bit for each landmark within it.

cdef struct Side:  # A search has one for each end. The vertices that it reaches form a linked list.
    int64_t mark  # No other side of any search has this number.
    int32_t first
    int32_t last
    int32_t n_reached
    int32_t depth
    int32_t frontier  # The list has the vertices at that depth from this one on.
    int64_t frontier_size
    int64_t frontier_arcs


@cython.final
cdef class Network(Subgraph):
    """Keeps each edge whose ends are not yet within reach of each other.

    All that it holds beside the edges follows from them, so a copy builds that when it needs it.
    """

    cdef int64_t reach  # It is 1 except during `offer_distant`, so `offer` keeps every new edge.
    cdef int64_t n_marks
    cdef uint8_t* flags  # This has a bit for each vertex. All are clear between steps.
    cdef Py_ssize_t flag_bytes
    cdef int32_t* arcs  # An edge has an arc each way, held as the vertex that it leads to.
    cdef Py_ssize_t arcs_used
    cdef Py_ssize_t arc_room
    cdef Py_ssize_t n_linked  # So many of the edges have their arcs.

    cdef Py_ssize_t n_slots  # This power of two is at least twice the number of edges.
    cdef uint64_t* edge_table
    cdef Shortcut* shortcuts  # There is one for every eight slots, and a new one evicts an old.

    cdef Nearby* nearby  # This covers the vertices that there were when the landmarks were chosen.
    cdef Py_ssize_t n_nearby
    cdef Py_ssize_t edges_at_choice
    cdef int64_t steps_since_choice

    def __cinit__(self):
        self.vertex_size = sizeof(Vertex)
        self.reach = 1

    def __dealloc__(self):
        self.release_tables()
        release(self.arcs)
        release(self.flags)
        release(self.nearby)

    @property
    def nbytes(self):
        tables = self.n_slots * (sizeof(uint64_t) + sizeof(Shortcut) // 8) + 4 * self.arc_room
        by_vertex = self.flag_bytes + self.n_nearby * sizeof(Nearby)
        return Subgraph.nbytes.__get__(self) + tables + by_vertex

    def offer_distant(self, sources, targets, reach):
        """Keep each edge whose ends are more than `reach` edges apart."""
        self.reach = min(reach, FAR - 1)
        try:
            self.offer(sources, targets)
        finally:
            self.reach = 1

    def distances(self, us, vs):
        """The number of edges between vertices, as floats; infinite if either is unknown."""
        cdef const int32_t[:, ::1] ends = np.ascontiguousarray(np.column_stack([us, vs]), np.int32)
        distances = np.empty(ends.shape[0])
        cdef double[::1] found = distances
        cdef int64_t length
        cdef Py_ssize_t i
        with nogil:
            self.ensure_tables()
            for i in range(ends.shape[0]):
                length = FAR
                if 0 <= ends[i, 0] < self.n_vertices and 0 <= ends[i, 1] < self.n_vertices:
                    length = self.search(ends[i, 0], ends[i, 1], FAR)
                found[i] = INFINITY if length == FAR else length
        return distances

    cdef bint accept(self, int32_t u, int32_t v) except -1 nogil:
        self.ensure_tables()
        prefetch(self.edge_table + self.first_slot(pair_of(u, v)))
        # Choosing landmarks takes a few passes over the graph, so it waits until the graph has
        # changed and searches have cost as much.
        if self.steps_since_choice > 4 * (self.n_vertices + self.n_edges):
            if self.n_edges > self.edges_at_choice * 5 // 4:
                self.choose_landmarks()
        if self.search(u, v, self.reach) != FAR:
            return False
        self.link(u, v)
        self.edge_slot(u, v)[0] = pair_of(u, v)
        return True

    # The tables

    cdef inline Vertex* vertex(self, int32_t number) noexcept nogil:
        return <Vertex*>self.vertices + number

    cdef inline int ensure_tables(self) except -1 nogil:
        """Make sure that the tables are built, and have room for one more edge."""
        cdef Py_ssize_t n_slots
        cdef Edge edge
        if 8 * self.flag_bytes < self.n_vertices:
            self.flags = <uint8_t*>reallocate(self.flags, self.n_vertices // 4 + 1)
            self.flag_bytes = self.n_vertices // 4 + 1
            memset(self.flags, 0, self.flag_bytes)
        if 2 * self.n_edges + 3 <= self.n_slots:
            return 0
        if self.n_vertices and not self.n_linked:  # A copy comes with the original's vertices.
            memset(self.vertices, 0, self.n_vertices * sizeof(Vertex))
        while self.n_linked < self.n_edges:
            self.link(self.edges[self.n_linked].source, self.edges[self.n_linked].target)
        self.release_tables()
        n_slots = 1LL << bit_length(2 * self.n_edges + 4)
        self.edge_table = <uint64_t*>allocate_zeros(n_slots * sizeof(uint64_t))
        self.shortcuts = <Shortcut*>allocate_zeros(n_slots // 8 * sizeof(Shortcut))
        self.n_slots = n_slots
        for edge in self.edges[: self.n_edges]:
            self.edge_slot(edge.source, edge.target)[0] = pair_of(edge.source, edge.target)
        return 0

    cdef void release_tables(self) noexcept nogil:
        release(self.edge_table)
        release(self.shortcuts)
        self.edge_table = NULL
        self.shortcuts = NULL
        self.n_slots = 0

    cdef int link(self, int32_t u, int32_t v) except -1 nogil:
        """Give the next edge its two arcs."""
        cdef Py_ssize_t room = self.arcs_used
        room += room_to_move(self.vertex(u).degree) + room_to_move(self.vertex(v).degree)
        if room > self.arc_room:
            room += room // 2
            self.arcs = <int32_t*>reallocate(self.arcs, room * sizeof(int32_t))
            self.arc_room = room
        self.add_arc(self.vertex(u), v)
        self.add_arc(self.vertex(v), u)
        self.n_linked += 1
        return 0

    cdef inline void add_arc(self, Vertex* source, int32_t target) noexcept nogil:
        cdef Py_ssize_t room = room_to_move(source.degree)
        if room:
            memcpy(self.arcs + self.arcs_used, self.arcs + source.first_arc, 4LL * source.degree)
            source.first_arc = self.arcs_used
            self.arcs_used += room
        self.arcs[source.first_arc + source.degree] = target
        source.degree += 1

    cdef inline uint64_t first_slot(self, uint64_t pair) noexcept nogil:
        return random_bits(pair, 0) & (self.n_slots - 1)

    cdef inline uint64_t* edge_slot(self, int32_t u, int32_t v) noexcept nogil:
        """The slot that has an edge, or the empty one where it would go."""
        cdef uint64_t pair = pair_of(u, v)
        cdef uint64_t slot = self.first_slot(pair)
        while self.edge_table[slot] and self.edge_table[slot] != pair:
            slot = (slot + 1) & (self.n_slots - 1)
        return &self.edge_table[slot]

    cdef inline Shortcut* shortcut_slot(self, int32_t a, int32_t b) noexcept nogil:
        return &self.shortcuts[random_bits(pair_of(a, b), 0) & (self.n_slots // 8 - 1)]

    cdef int choose_landmarks(self) except -1 nogil:
        cdef Nearby* nearby = <Nearby*>allocate_zeros(self.n_vertices * sizeof(Nearby))
        cdef uint64_t bit = 1  # It becomes zero when all 64 are chosen.
        cdef int64_t most = self.n_edges
        cdef Py_ssize_t i, distance
        while bit and most > HUB:
            for i in range(self.n_vertices):
                if most // 2 < self.vertex(i).degree <= most:
                    nearby[i].within[0] = bit
                    bit <<= 1
            most //= 2
        cdef Edge edge
        for distance in range(RADIUS):
            for i in range(self.n_vertices):
                nearby[i].within[distance + 1] = nearby[i].within[distance]
            for i in range(self.n_edges):
                edge = self.edges[i]
                nearby[edge.source].within[distance + 1] |= nearby[edge.target].within[distance]
                nearby[edge.target].within[distance + 1] |= nearby[edge.source].within[distance]
        release(self.nearby)
        self.nearby = nearby
        self.n_nearby = self.n_vertices
        self.edges_at_choice = self.n_edges
        self.steps_since_choice = 0
        return 0

    # The search

    cdef int64_t search(self, int32_t u, int32_t v, int64_t reach) noexcept nogil:
        """With a reach of `FAR`, the distance. With less, the length of any path within reach, or
        the reach itself. It is `FAR` if there is no such path.
        """
        if u == v:
            return 0
        if reach < FAR and self.share_landmark(u, v, reach):
            return reach
        cdef Side[2] sides
        cdef Side* side = self.begin(&sides[0], u)
        cdef Side* other = self.begin(&sides[1], v)
        cdef int64_t length, cost_of_visits
        for length in range(1, reach + 1):
            if side.frontier_arcs > other.frontier_arcs:
                side, other = other, side
            if reach < FAR and side.frontier_arcs > HUB and self.know_path(side, other, reach):
                return reach
            if ARCS_PER_VISIT * side.frontier_size * other.frontier_size < side.frontier_arcs:
                if self.frontiers_touch(side, other):
                    return length
                if length == reach:
                    break
            if length == reach:
                return length if self.arcs_touch(side, other) else FAR
            cost_of_visits = 2 * ARCS_PER_VISIT * side.frontier_arcs
            if length == reach - 1 and other.frontier_arcs <= cost_of_visits:
                return reach if self.arcs_touch(side, other) or self.arcs_meet(side, other) else FAR
            if self.advance(side, other):
                return length
            if not side.frontier_size:
                break
        return FAR

    cdef inline Side* begin(self, Side* side, int32_t end) noexcept nogil:
        cdef Vertex* vertex = self.vertex(end)
        self.n_marks += 1
        prefetch(self.arcs + vertex.first_arc)
        vertex.mark = self.n_marks
        vertex.hub = end
        vertex.hub_depth = 0
        side[0] = Side(
            mark=self.n_marks, first=end, last=end, n_reached=1, depth=0,
            frontier=end, frontier_size=1, frontier_arcs=vertex.degree,
        )
        return side

    cdef bint advance(self, Side* side, const Side* other) noexcept nogil:
        """Move a side's frontier one edge on. Return whether that meets the other side."""
        cdef Side before = side[0]
        cdef Vertex* parent = self.vertex(side.frontier)
        cdef Vertex* child
        cdef const int32_t* targets
        cdef int64_t i, _place
        self.steps_since_choice += side.frontier_arcs
        side.frontier_size = side.frontier_arcs = 0
        for _place in range(before.frontier_size):
            targets = self.arcs + parent.first_arc
            for i in range(min(parent.degree, AHEAD)):
                prefetch(self.vertex(targets[i]))
            for i in range(parent.degree):
                prefetch(self.vertex(targets[min(i + AHEAD, parent.degree - 1)]))
                child = self.vertex(targets[i])
                if child.mark == other.mark:
                    self.remember(parent, child, side.depth + 1 + other.depth)
                    return True
                if child.mark != side.mark:
                    self.arrive(side, targets[i], parent)
            parent = self.vertex(parent.next_reached)
        side.frontier = self.vertex(before.last).next_reached
        side.depth += 1
        return False

    cdef inline void arrive(self, Side* side, int32_t number, const Vertex* parent) noexcept nogil:
        cdef Vertex* child = self.vertex(number)
        cdef bint is_past_hub = self.is_hub(parent.hub)
        prefetch(self.arcs + child.first_arc)
        child.mark = side.mark
        child.hub = parent.hub if is_past_hub else number
        child.hub_depth = parent.hub_depth if is_past_hub else side.depth + 1
        self.vertex(side.last).next_reached = number
        side.last = number
        side.n_reached += 1
        side.frontier_size += 1
        side.frontier_arcs += child.degree

    # The last steps

    cdef bint arcs_touch(self, const Side* side, const Side* other) noexcept nogil:
        """Whether an edge joins the two frontiers, found by scanning one side's arcs."""
        cdef int32_t meeting = 0
        self.flag_frontier(other, True)
        cdef Vertex* parent = self.scan_for_flag(side, &meeting)
        self.flag_frontier(other, False)
        if parent:
            self.remember(parent, self.vertex(meeting), side.depth + 1 + other.depth)
        return parent != NULL

    cdef bint arcs_meet(self, const Side* side, const Side* other) noexcept nogil:
        """Whether the two frontiers have a neighbour in common. No neighbour is visited."""
        cdef int32_t meeting = 0
        self.flag_neighbours(side, True)
        cdef Vertex* theirs = self.scan_for_flag(other, &meeting)
        self.flag_neighbours(side, False)
        if theirs and self.is_hub(theirs.hub):
            self.set_flag(meeting, True)
            self.remember(self.scan_for_flag(side, &meeting), theirs, side.depth + 2 + other.depth)
            self.set_flag(meeting, False)
        return theirs != NULL

    cdef inline void set_flag(self, int32_t number, bint value) noexcept nogil:
        """Set a vertex's flag. Clearing one clears those next to it, which are all to go."""
        self.flags[number >> 3] = self.flags[number >> 3] | 1 << (number & 7) if value else 0

    cdef inline void flag_frontier(self, const Side* side, bint value) noexcept nogil:
        cdef int32_t number = side.frontier
        cdef int64_t _place
        for _place in range(side.frontier_size):
            self.set_flag(number, value)
            number = self.vertex(number).next_reached

    cdef inline void flag_neighbours(self, const Side* side, bint value) noexcept nogil:
        cdef Vertex* parent = self.vertex(side.frontier)
        cdef int32_t target
        cdef int64_t _place
        for _place in range(side.frontier_size):
            for target in (self.arcs + parent.first_arc)[: parent.degree]:
                self.set_flag(target, value)
            parent = self.vertex(parent.next_reached)

    cdef Vertex* scan_for_flag(self, const Side* side, int32_t* found) noexcept nogil:
        """A vertex of the frontier with a flagged neighbour, which goes into `found`; or NULL."""
        cdef Vertex* parent = self.vertex(side.frontier)
        cdef const uint8_t* flags = self.flags
        cdef int32_t target
        cdef int64_t _place
        self.steps_since_choice += side.frontier_arcs // ARCS_PER_VISIT
        for _place in range(side.frontier_size):
            for target in (self.arcs + parent.first_arc)[: parent.degree]:
                if flags[target >> 3] >> (target & 7) & 1:
                    found[0] = target
                    return parent
            parent = self.vertex(parent.next_reached)
        return NULL

    cdef bint frontiers_touch(self, const Side* side, const Side* other) noexcept nogil:
        """Whether an edge joins the two frontiers, found by looking up each pair."""
        cdef int32_t p = side.frontier
        cdef int32_t q
        cdef int64_t _i, _j
        for _i in range(side.frontier_size):
            q = other.frontier
            for _j in range(other.frontier_size):
                if self.edge_slot(p, q)[0]:
                    self.remember(self.vertex(p), self.vertex(q), side.depth + 1 + other.depth)
                    return True
                q = self.vertex(q).next_reached
            p = self.vertex(p).next_reached
        return False

    # Shortcuts and landmarks

    cdef inline bint is_hub(self, int32_t number) noexcept nogil:
        return self.vertex(number).degree > HUB

    cdef void remember(self, const Vertex* p, const Vertex* q, int64_t length) noexcept nogil:
        """Make a shortcut from a path of this length, whose two sides met at p and q."""
        if self.is_hub(p.hub) and self.is_hub(q.hub):
            length -= p.hub_depth + q.hub_depth
            self.shortcut_slot(p.hub, q.hub)[0] = Shortcut(pair_of(p.hub, q.hub), length)

    cdef bint know_path(self, const Side* side, const Side* other, int64_t reach) noexcept nogil:
        """Whether a path within reach is known between hubs that the two sides reached early."""
        cdef int32_t[HUB + 1] ours, theirs
        cdef int n_ours = self.early_hubs(side, ours)
        cdef int n_theirs = self.early_hubs(other, theirs)
        cdef int32_t a, b
        cdef int64_t left
        cdef Shortcut* shortcut
        for a in ours[:n_ours]:
            for b in theirs[:n_theirs]:
                left = reach - self.vertex(a).hub_depth - self.vertex(b).hub_depth
                shortcut = self.shortcut_slot(a, b)
                if shortcut.hubs == pair_of(a, b) and shortcut.length <= left:
                    return True
                if self.share_landmark(a, b, left):
                    return True
        return False

    cdef inline int early_hubs(self, const Side* side, int32_t* hubs) noexcept nogil:
        """List the hubs among a side's first vertices that lie behind no other, and count them."""
        cdef int32_t number = side.first
        cdef int count = 0
        cdef int _place
        for _place in range(min(side.n_reached, HUB + 1)):
            if self.vertex(number).hub == number and self.is_hub(number):
                hubs[count] = number
                count += 1
            number = self.vertex(number).next_reached
        return count

    cdef inline bint share_landmark(self, int32_t a, int32_t b, int64_t reach) noexcept nogil:
        """Whether a path within reach is known that passes through a landmark."""
        cdef uint64_t shared = 0
        cdef int64_t to_a, to_b
        if max(a, b) < self.n_nearby:
            for to_a in range(min(reach, RADIUS) + 1):
                to_b = min(reach - to_a, RADIUS)
                shared |= self.nearby[a].within[to_a] & self.nearby[b].within[to_b]
        return shared != 0


cdef inline uint64_t pair_of(uint64_t u, uint64_t v) noexcept nogil:
    """A number for two vertices in either order, which is never zero."""
    return (min(u, v) << 32 | max(u, v)) + 1


cdef inline Py_ssize_t room_to_move(Py_ssize_t degree) noexcept nogil:
    """The new room that a vertex's arcs need to take one more, or 0 if they can stay."""
    if degree < 2:
        return 0 if degree else 2
    return 0 if degree & (degree - 1) else 2 * degree
