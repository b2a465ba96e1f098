from mergeable.values.layouts cimport InPlace
from mergeable.values.tokens cimport Token


cdef enum:
    PIECE = 256  # A column is read and counted so many rows at a time.


cdef class Tokens:
    # This gives the tokens of some rows of a column, in turn.
    cdef InPlace values
    cdef const Token* at  # The tokens from here to `stop` have been read, and not yet taken.
    cdef const Token* stop

    # This reads at least one more token. There must be one.
    cdef void read_more(self) noexcept nogil

    cdef inline Py_ssize_t take(self, Py_ssize_t most, const Token** tokens) noexcept nogil:
        """Point to the next few tokens, and return how many. They last until the next call."""
        if self.at == self.stop:
            self.read_more()
        cdef Py_ssize_t count = min(most, self.stop - self.at)
        tokens[0] = self.at
        self.at += count
        return count
