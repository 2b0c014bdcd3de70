# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False
"""The inner loops of `simulate`. simulation.py has checked every array that reaches them."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t


cdef extern from "numpy/random/bitgen.h":
    ctypedef struct bitgen_t:
        void* state
        double (*next_double)(void* state) noexcept nogil


cdef class Lottery:
    """Rows of weighted outcomes. `totals` is 0, then the running sum of all weights."""

    cdef const int32_t[::1] starts, outcomes
    cdef const double[::1] totals

    def __init__(self, starts, outcomes, totals):
        self.starts, self.outcomes, self.totals = starts, outcomes, totals

    cdef int32_t draw(self, bitgen_t* source, int32_t row) noexcept nogil:
        """The first outcome whose running sum passes a uniform mark. The row is not empty."""
        cdef Py_ssize_t low = self.starts[row], high = self.starts[row + 1] - 1, middle
        cdef double mark
        if low < high:
            mark = self.totals[low] + source.next_double(source.state) * (
                self.totals[high + 1] - self.totals[low]
            )
            while low < high:
                middle = (low + high) >> 1
                if self.totals[middle + 1] > mark:
                    high = middle
                else:
                    low = middle + 1
        return self.outcomes[low]


def advance(bit_generator, Lottery lottery not None, int32_t[::1] places, int64_t[::1] counts):
    """Move each player from its row of `lottery` to an outcome, and count the outcomes."""
    cdef bitgen_t* source = <bitgen_t*> PyCapsule_GetPointer(bit_generator.capsule, "BitGenerator")
    cdef Py_ssize_t player
    cdef int32_t row
    with bit_generator.lock, nogil:
        for player in range(places.shape[0]):
            row = places[player]
            if lottery.starts[row] == lottery.starts[row + 1]:
                raise ValueError(f"A player reached state {row}, where the policy has no action.")
            places[player] = lottery.draw(source, row)
            counts[places[player]] += 1
