"""The four dipoles that share a gradient tensor. rtdaq.tracking.inversion.closed_form is the face."""

import numpy as np

from libc.math cimport copysign, fabs, sqrt


cdef void diagonalise(double[3][3] a, double[3][3] vectors) noexcept nogil:
    """Jacobi's rotations, which stay accurate for the equal eigenvalues found on a dipole's axis."""
    cdef int sweep, p, q, k
    cdef double theta, t, c, s
    for p in range(3):
        for q in range(3):
            vectors[p][q] = p == q
    for sweep in range(24):
        p, q = sweep % 3, (sweep + 1) % 3
        if fabs(a[p][q]) <= 1e-18 * (fabs(a[p][p]) + fabs(a[q][q])):
            continue
        theta = (a[q][q] - a[p][p]) / (2 * a[p][q])
        t = copysign(1, theta) / (fabs(theta) + sqrt(theta * theta + 1))
        c = 1 / sqrt(t * t + 1)
        s = t * c
        for k in range(3):
            a[k][p], a[k][q] = c * a[k][p] - s * a[k][q], s * a[k][p] + c * a[k][q]
        for k in range(3):
            a[p][k], a[q][k] = c * a[p][k] - s * a[q][k], s * a[p][k] + c * a[q][k]
            vectors[p][k], vectors[q][k] = c * vectors[p][k] - s * vectors[q][k], s * vectors[p][k] + c * vectors[q][k]


def decompose(const double[:, :] gradient not None):
    """Of the tensor's symmetric, traceless part: falling eigenvalues, their vectors as rows, and four rows each of
    unit bearings from the source to the sensor and of scaled moments 3·(µ0/4π)·m/r⁴."""
    if gradient.shape[0] != 3 or gradient.shape[1] != 3:
        raise ValueError("a gradient tensor has the shape (3, 3)")
    result = np.empty((12, 3))
    cdef double[:, ::1] out = result
    cdef double a[3][3]
    cdef double vectors[3][3]
    cdef int order[3]
    cdef int i, j
    cdef double high, middle, low, along, across, first, last
    with nogil:
        for i in range(3):
            order[i] = i
            for j in range(3):
                a[i][j] = (gradient[i, j] + gradient[j, i]) / 2
            a[i][i] -= (gradient[0, 0] + gradient[1, 1] + gradient[2, 2]) / 3
        diagonalise(a, vectors)
        for j in range(3):
            i = j % 2
            if a[order[i]][order[i]] < a[order[i + 1]][order[i + 1]]:
                order[i], order[i + 1] = order[i + 1], order[i]
        for i in range(3):
            out[0, i] = a[order[i]][order[i]]
            for j in range(3):
                out[1 + i, j] = vectors[order[i]][j]
        high, middle, low = out[0, 0], out[0, 1], out[0, 2]
        along, across = sqrt((high - middle) / (high - low)), sqrt((middle - low) / (high - low))
        for i in range(4):
            for j in range(3):
                first = (-along if i & 1 else along) * out[1, j]
                last = (-across if i & 2 else across) * out[3, j]
                out[4 + i, j] = first + last
                out[8 + i, j] = (high + 3 * middle) * first + (low + 3 * middle) * last
    return result[0], result[1:4], result[4:8], result[8:]
