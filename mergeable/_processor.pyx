"""What the processor and the operating system can run."""

cdef extern from "mergeable/_processor.h":
    int processor_level()


def best_form():
    """0 for the baseline, 1 for AVX2 and 2 for AVX-512."""
    return processor_level()
