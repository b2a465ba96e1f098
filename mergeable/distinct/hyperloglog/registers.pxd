from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t


cdef struct Registers:
    uint8_t* ranks  # There is one for each register. It is zero until a hash chooses the register.
    int precision  # There are 2^precision registers.
    bint take_coupons  # They are filled from DataSketches' coupons, and not from our hashes.


cdef enum:
    COUPON_INDEX_BITS = 26
    RANKS = 64  # Every rank is below this.


cdef void record(Registers registers, const uint64_t* hashes, Py_ssize_t count) noexcept nogil
cdef void fetch_registers(Registers registers, Py_ssize_t count) noexcept nogil
cdef void record_scattered(
    uint8_t** ranks_of, int precision, const int32_t* groups, const uint64_t* hashes,
    Py_ssize_t count,
) noexcept nogil
cdef void merge_registers(Registers registers, Registers others) noexcept nogil
cdef uint8_t lowest_rank(Registers registers) noexcept nogil
cdef Py_ssize_t count_set(Registers registers) noexcept nogil
cdef void count_ranks(Registers registers, int64_t* counts) noexcept nogil
cdef double estimate_from(Registers registers, const int64_t* counts) noexcept nogil
cdef Py_ssize_t pack(Registers registers, uint8_t* data) noexcept nogil
cdef bint unpack(Registers registers, const uint8_t* data, Py_ssize_t length) noexcept nogil
