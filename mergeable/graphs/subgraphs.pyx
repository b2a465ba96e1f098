"""The edges that a graph sketch keeps, between vertices that are numbered from zero."""

cimport cython
from libc.stdint cimport int32_t, uint8_t, uint64_t
from libc.string cimport memset

from mergeable.core.machine cimport AHEAD, prefetch
from mergeable.core.memory cimport duplicate, reallocate, release
from mergeable.hashing.splitmix cimport random_bits

import numpy as np


cdef class Subgraph:
    """Is offered edges one by one, and keeps those that its subclass accepts."""

    def __dealloc__(self):
        release(self.edges)
        release(self.vertices)

    def __deepcopy__(self, memo):
        cdef Subgraph twin = type(self)()
        twin.edges = <Edge*>duplicate(self.edges, self.n_edges * sizeof(Edge))
        twin.n_edges = twin.edge_room = self.n_edges
        twin.vertices = <char*>duplicate(self.vertices, self.n_vertices * self.vertex_size)
        twin.n_vertices = twin.vertex_room = self.n_vertices
        return twin

    @property
    def nbytes(self):
        return self.edge_room * sizeof(Edge) + self.vertex_room * self.vertex_size

    cdef bint accept(self, int32_t u, int32_t v) except -1 nogil:
        """Decide whether to keep an edge, and if so bring the state of the vertices up to date."""
        raise NotImplementedError

    def extend(self, Py_ssize_t n_vertices):
        """Add vertices without edges, until there are so many."""
        cdef Py_ssize_t size = self.vertex_size
        cdef Py_ssize_t room = max(n_vertices, 2 * self.vertex_room)
        if n_vertices > self.vertex_room:
            self.vertices = <char*>reallocate(self.vertices, room * size)
            self.vertex_room = room
        if n_vertices > self.n_vertices:
            memset(self.vertices + self.n_vertices * size, 0, (n_vertices - self.n_vertices) * size)
            self.n_vertices = n_vertices

    def offer(self, sources, targets):
        cdef const int32_t[::1] us = np.ascontiguousarray(sources, np.int32)
        cdef const int32_t[::1] vs = np.ascontiguousarray(targets, np.int32)
        cdef Py_ssize_t count = min(us.shape[0], vs.shape[0])
        cdef Py_ssize_t i, room
        with nogil:
            for i in range(count):
                if min(us[i], vs[i]) < 0 or max(us[i], vs[i]) >= self.n_vertices:
                    raise IndexError("no such vertex")
                if i + AHEAD < count:
                    prefetch(self.vertices + us[i + AHEAD] * self.vertex_size)
                    prefetch(self.vertices + vs[i + AHEAD] * self.vertex_size)
                if self.n_edges == self.edge_room:
                    room = 2 * self.n_edges + 4
                    self.edges = <Edge*>reallocate(self.edges, room * sizeof(Edge))
                    self.edge_room = room
                if self.accept(us[i], vs[i]):
                    self.edges[self.n_edges] = Edge(us[i], vs[i])
                    self.n_edges += 1

    def ends(self):
        """Two rows: the sources of the kept edges, and their targets."""
        edges = (<char*>self.edges)[: self.n_edges * sizeof(Edge)] if self.n_edges else b""
        return np.frombuffer(edges, np.int32).reshape(-1, 2).T


@cython.final
cdef class Forest(Subgraph):
    """Keeps each edge that joins two components, by union-find with ranks and path halving.

    A vertex's state is its link: its parent's number plus one, or for a root, minus its rank.
    """

    def __cinit__(self):
        self.vertex_size = sizeof(int32_t)

    cdef bint accept(self, int32_t u, int32_t v) except -1 nogil:
        cdef int32_t* links = <int32_t*>self.vertices
        cdef int32_t higher = find_root(links, u)
        cdef int32_t lower = find_root(links, v)
        if higher == lower:
            return False
        if links[higher] > links[lower]:
            higher, lower = lower, higher
        links[higher] -= links[higher] == links[lower]
        links[lower] = higher + 1
        return True

    def roots(self, vertices):
        """For each of these, the vertex that stands for its component; -1 if it is unknown."""
        roots = np.array(vertices, np.int32)
        cdef int32_t[::1] found = roots
        cdef int32_t* links = <int32_t*>self.vertices
        cdef Py_ssize_t i
        with nogil:
            for i in range(found.shape[0]):
                found[i] = find_root(links, found[i]) if 0 <= found[i] < self.n_vertices else -1
        return roots


cdef inline int32_t find_root(int32_t* links, int32_t vertex) noexcept nogil:
    cdef int32_t parent
    while links[vertex] > 0:
        parent = links[vertex] - 1
        if links[parent] <= 0:
            return parent
        links[vertex] = links[parent]
        vertex = links[parent] - 1
    return vertex


@cython.final
cdef class Pairs(Subgraph):
    """Keeps each edge whose ends are both free. A vertex's state is whether it is matched."""

    def __cinit__(self):
        self.vertex_size = sizeof(uint8_t)

    cdef bint accept(self, int32_t u, int32_t v) except -1 nogil:
        if self.vertices[u] | self.vertices[v] or u == v:
            return False
        self.vertices[u] = self.vertices[v] = True
        return True


def scrambled(names):
    """New names for vertices, in a random order. No two become the same."""
    renamed = np.array(names, np.uint64)
    cdef uint64_t[::1] words = renamed
    cdef Py_ssize_t i
    with nogil:
        for i in range(words.shape[0]):
            words[i] = random_bits(words[i], 0)
    return renamed
