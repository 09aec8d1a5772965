"""Four-cornered coils on a moving body, as fixed sensors read them. rtdaq.tracking.beacon.coils is the face."""

import numpy as np

from libc.math cimport exp
from libc.string cimport memset

include "least_squares.pxi"
include "sources.pxi"

# Position; tilt, as in sources.pxi; turn about the body's own z; the moment's logarithm; velocity; rate of turn.
cdef enum:
    PARAMETERS = 11

cdef struct Rig:
    Py_ssize_t count
    const Vector* corners  # Four for each coil, in the body's frame.
    const Vector* positions
    const Vector* directions  # Their length is the reading's gain.
    const long long* coils
    const double* times  # Of each reading, from the instant that the parameters describe.
    Py_ssize_t rows  # Of a column: the readings, then those of a prior if there is one.
    const double* mean
    const double* root  # Of the prior's information: its rows times (parameters − mean) are unit noise.


cdef void respond(const Rig* rig, const double* p, double* values, double* slopes) noexcept nogil:
    """Fill the readings, or their derivatives, or both."""
    cdef Vector gibbs = vector(p[3], p[4], 0), velocity = vector(p[7], p[8], p[9]), centre, shift, twist, flat
    cdef Vector axis = tilted(gibbs, vector(0, 0, 1))
    cdef Vector corners[4]
    cdef Vector pulls[4]
    cdef double rate = 2 / (1 + inner(gibbs, gibbs)), amps = 0, reading, c, s, time
    cdef Py_ssize_t i, k, n = rig.rows
    memset(corners, 0, sizeof(corners))
    for i in range(rig.count):
        time = rig.times[i]
        if i == 0 or time != rig.times[i - 1] or rig.coils[i] != rig.coils[i - 1]:
            centre = plus(position_of(p), times(time, velocity))
            c, s = cos(p[5] + time * p[10]), sin(p[5] + time * p[10])
            for k in range(4):
                flat = rig.corners[4 * rig.coils[i] + k]
                corners[k] = tilted(gibbs, vector(c * flat.x - s * flat.y, s * flat.x + c * flat.y, flat.z))
            flat = cross(minus(corners[2], corners[0]), minus(corners[3], corners[1]))
            amps = 2 * exp(p[6]) / sqrt(inner(flat, flat))
        reading = amps * loop_reading(
            minus(rig.positions[i], centre), rig.directions[i], corners, pulls if slopes != NULL else NULL
        )
        if values != NULL:
            values[i] = reading
        if slopes != NULL:
            shift = twist = vector(0, 0, 0)
            for k in range(4):
                shift, twist = plus(shift, pulls[k]), plus(twist, cross(corners[k], pulls[k]))
            shift, twist = times(amps, shift), times(amps, twist)
            put(slopes, n, i, shift)
            slopes[3 * n + i] = rate * (twist.x - gibbs.y * twist.z)
            slopes[4 * n + i] = rate * (twist.y + gibbs.x * twist.z)
            slopes[5 * n + i] = inner(twist, axis)
            slopes[6 * n + i] = reading
            put(slopes + 7 * n, n, i, times(time, shift))
            slopes[10 * n + i] = time * slopes[5 * n + i]


cdef void rig_basis(const void* context, const double* p, double* column) noexcept nogil:
    cdef const Rig* rig = <const Rig*>context
    cdef int i, j
    respond(rig, p, column, NULL)
    for i in range(PARAMETERS):
        column[rig.count + i] = 0
        for j in range(PARAMETERS):
            column[rig.count + i] += rig.root[i * PARAMETERS + j] * (p[j] - rig.mean[j])


cdef void rig_slopes(const void* context, const double* p, double* columns) noexcept nogil:
    cdef const Rig* rig = <const Rig*>context
    cdef int i, j
    respond(rig, p, NULL, columns)
    for i in range(PARAMETERS):
        for j in range(PARAMETERS):
            columns[j * rig.rows + rig.count + i] = rig.root[i * PARAMETERS + j]


cdef Rig describe(
    const double[:, :, ::1] corners, const double[:, ::1] positions, const double[:, ::1] directions,
    const long long[::1] coils, const double[::1] times_s, const double[::1] parameters,
) except *:
    cdef Py_ssize_t i, n = positions.shape[0]
    if not (
        corners.shape[1] == 4 and corners.shape[2] == positions.shape[1] == directions.shape[1] == 3
        and directions.shape[0] == coils.shape[0] == times_s.shape[0] == n > 0 and parameters.shape[0] == PARAMETERS
    ):
        raise ValueError("a coil needs 4 corners, a reading its place, direction, coil and time, a body 11 numbers")
    for i in range(n):
        if not 0 <= coils[i] < corners.shape[0]:
            raise ValueError("a reading names a coil that there is not")
    return Rig(
        n, <const Vector*>&corners[0, 0, 0], <const Vector*>&positions[0, 0], <const Vector*>&directions[0, 0],
        &coils[0], &times_s[0], n, NULL, NULL,
    )


def linearised(corners, positions, directions, coils, times_s, const double[::1] parameters):
    """The readings, and their derivatives as parameter × reading."""
    cdef Rig rig = describe(corners, positions, directions, coils, times_s, parameters)
    result = np.empty((1 + PARAMETERS, rig.count))
    cdef double[:, ::1] view = result
    with nogil:
        respond(&rig, &parameters[0], &view[0, 0], &view[1, 0])
    return result[0], result[1:]


def fit(
    corners, positions, directions, coils, times_s, const double[::1] values, const double[::1] start,
    const double[::1] mean, const double[:, ::1] root, const double[::1] play,
):
    """Returns (parameters, covariance, cost, converged, regular). None moves by more than its `play`."""
    cdef Rig rig = describe(corners, positions, directions, coils, times_s, start)
    if not (
        values.shape[0] == rig.count and mean.shape[0] == root.shape[0] == root.shape[1] == play.shape[0] == PARAMETERS
    ):
        raise ValueError("each reading needs a value, and each parameter a prior and a play")
    rig.rows, rig.mean, rig.root = rig.count + PARAMETERS, &mean[0], &root[0, 0]
    solution = np.array(start)
    covariance = np.zeros((PARAMETERS, PARAMETERS))
    cdef double[::1] parameters = solution, memory = np.zeros(rig.rows + scratch_size(rig.rows, PARAMETERS))
    cdef double[:, ::1] inverse = covariance
    cdef Data data = Data(rig.rows, &memory[0], NULL, 0, NULL, 0, NULL, 0, 0)
    cdef Model model
    cdef Descent descent
    cdef bint regular
    cdef int i
    model.nonlinear, model.linear, model.context, model.basis, model.slopes = PARAMETERS, 0, &rig, rig_basis, rig_slopes
    with nogil:
        for i in range(PARAMETERS):
            model.lower[i], model.upper[i] = start[i] - play[i], start[i] + play[i]
        memcpy(data.values, &values[0], rig.count * sizeof(double))
        prepare(&data)
        descend(&model, &data, &parameters[0], 1e-6, 200, &memory[rig.rows], &descent)
        regular = invert_normal(&model, &descent, &inverse[0, 0])
    return solution, covariance, descent.cost, descent.converged, regular
