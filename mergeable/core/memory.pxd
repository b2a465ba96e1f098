# Memory that a kernel owns. These functions work without the GIL, and raise `MemoryError` rather
# than return NULL. They use Python's raw allocator, so `tracemalloc` sees the memory.

from libc.string cimport memcpy

from mergeable.core.machine cimport prefer_huge_pages


cdef extern from "Python.h" nogil:
    void* PyMem_RawCalloc(size_t count, size_t size)
    void* PyMem_RawRealloc(void* memory, size_t size)
    void release "PyMem_RawFree"(void* memory)  # It accepts NULL.


cdef inline void* allocate(size_t size) except NULL nogil:
    """So many bytes, which are not set."""
    return reallocate(NULL, size)


cdef inline void* allocate_zeros(size_t size) except NULL nogil:
    cdef void* memory = PyMem_RawCalloc(size, 1)
    if memory == NULL:
        with gil:
            raise MemoryError
    prefer_huge_pages(memory, size)
    return memory


cdef inline void* reallocate(void* memory, size_t size) except NULL nogil:
    """The same content in a block of another size. If that fails, the old block stays valid."""
    cdef void* moved = PyMem_RawRealloc(memory, size)
    if moved == NULL:
        with gil:
            raise MemoryError
    prefer_huge_pages(moved, size)
    return moved


cdef inline void* duplicate(const void* memory, size_t size) except? NULL nogil:
    """A copy of so many bytes. A copy of none is NULL."""
    return memcpy(allocate(size), memory, size) if size else NULL
