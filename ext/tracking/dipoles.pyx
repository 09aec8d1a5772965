"""What moving magnetometers read of dipoles. rtdaq.tracking.models.magnetic is the face."""

import numpy as np

include "sources.pxi"


def couplings(
    const double[:, ::1] positions not None, const double[:, ::1] directions not None,
    const double[:, ::1] steps not None, const double[::1] taps not None, const double[:, ::1] places not None,
):
    """Place × axis × reading: nT for 1 A·m². A reading is the sum over `taps` along its step, about its position."""
    cdef Py_ssize_t place, row, tap, count = positions.shape[0]
    if not (
        directions.shape[0] == steps.shape[0] == count
        and positions.shape[1] == directions.shape[1] == steps.shape[1] == places.shape[1] == 3
    ):
        raise ValueError("each reading needs a position, a direction and a step, and each place 3 numbers")
    result = np.empty((places.shape[0], 3, count))
    cdef double[:, :, ::1] out = result
    cdef double middle = (taps.shape[0] - 1) / 2.0
    cdef Vector offset, total, step, direction
    with nogil:
        for place in range(places.shape[0]):
            for row in range(count):
                offset = minus(position_of(&positions[row, 0]), position_of(&places[place, 0]))
                step, direction, total = position_of(&steps[row, 0]), position_of(&directions[row, 0]), vector(0, 0, 0)
                for tap in range(taps.shape[0]):
                    total = plus(
                        total, times(taps[tap], dipole_coupling(plus(offset, times(tap - middle, step)), direction))
                    )
                put(&out[place, 0, 0], count, row, total)
    return result
