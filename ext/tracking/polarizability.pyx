"""What coils read of polarizable points. rtdaq.tracking.models.induction is the face."""

import numpy as np

include "sources.pxi"
include "coupling.pxi"


cdef Layout layout_of(
    const double[:, ::1] windings, Py_ssize_t channels, const long long[::1] drives, const double[:, ::1] poses
) except *:
    cdef Py_ssize_t i
    cdef int nodes = 1
    cdef bint begins
    if windings.shape[1] * sizeof(double) != sizeof(Winding) or poses.shape[1] * sizeof(double) != sizeof(Pose):
        raise ValueError("a winding has 8 numbers, and a pose 15")
    if not (windings.shape[0] and 0 < poses.shape[0] == drives.shape[0]):
        raise ValueError("there must be coils, and soundings that each have a drive and a pose")
    for i in range(windings.shape[0]):
        if not (-1 <= windings[i, 1] < channels and 0 <= windings[i, 5] <= 2 and windings[i, 0] >= 0):
            raise ValueError("a winding's drive, channel or normal is out of range")
        begins = i == 0 or windings[i, 0] != windings[i - 1, 0]
        if (windings[i, 1] < 0) != (begins or windings[i, 1] == windings[i - 1, 1] < 0):
            raise ValueError("each drive's windings must begin with its transmitter's")
    for i in range(poses.shape[0]):
        if poses[i, 12] != 0 or poses[i, 13] != 0 or poses[i, 14] != 0:
            nodes = 2
    return Layout(<const Winding*>&windings[0, 0], windings.shape[0], poses.shape[0], channels, &drives[0], nodes)


def couplings(
    const double[:, ::1] windings not None, Py_ssize_t channels, const long long[::1] drives not None,
    const double[:, ::1] poses not None, const double[:, ::1] positions not None,
):
    """Source × element × sounding × channel: the readings for 1 m³ in each element of each source's tensor."""
    cdef Layout layout = layout_of(windings, channels, drives, poses)
    if positions.shape[1] != 3:
        raise ValueError("positions must have the shape (n, 3)")
    result = np.zeros((positions.shape[0], ELEMENTS, layout.soundings, channels))
    cdef double[:, :, :, ::1] out = result
    cdef Py_ssize_t source
    with nogil:
        for source in range(positions.shape[0]):
            couple(&layout, <const Pose*>&poses[0, 0], position_of(&positions[source, 0]), &out[source, 0, 0, 0])
    return result
