"""Fits of magnetic sources to scalar readings. rtdaq.tracking.inversion.fits and rtdaq.tracking.models.fields are the faces."""

import numpy as np

from libc.math cimport isfinite
from libc.stdlib cimport free, malloc

include "least_squares.pxi"
include "sources.pxi"
include "search.pxi"

cdef enum:
    MAX_TERMS = 4

cdef object empty = np.empty

# A source farther than this many array sizes gives a uniform field, and a descent would follow it for ever.
cdef double REACH = 1e4
# A Gibbs vector grows without end as the axis nears straight down. This stops it 37° past the horizontal, or more.
cdef double MOST_TILT = 2


def predict(
    int kind, const double[:, :] positions, const double[:, :] directions, const double[::1] parameters, double side
):
    """What each sensor reads of a source."""
    cdef Py_ssize_t i, n = positions.shape[0]
    if positions.shape[1] != 3 or directions.shape[0] != n or directions.shape[1] != 3:
        raise ValueError("positions and directions must both have the shape (n, 3)")
    if parameters.shape[0] != (6 if kind == DIPOLE else 7):
        raise ValueError("the number of parameters does not suit the source")
    result = np.zeros(n)
    cdef double[::1] values = result
    cdef Vector position, direction
    cdef Scene scene = Scene(1, &position, &direction, <Kind>kind, side, 0)
    cdef const double* p = &parameters[0]
    cdef double columns[3]
    with nogil:
        for i in range(n):
            position = vector(positions[i, 0], positions[i, 1], positions[i, 2])
            direction = vector(directions[i, 0], directions[i, 1], directions[i, 2])
            if kind == DIPOLE:
                dipole_basis(&scene, p, columns)
                values[i] = dot(columns, p + 3, 3)
            else:
                axial_basis(&scene, p, columns)
                values[i] = columns[0] * p[6]
    return result


cdef class Problem:
    """The usable readings, copied and centred on the array. Its scratch space serves one thread at a time."""

    cdef Data data
    cdef Scene scene
    cdef Vector origin
    cdef double* memory
    cdef double* scratch
    cdef Py_ssize_t* rows  # Where each reading in use came from.
    cdef readonly double extent

    def __cinit__(
        self, const double[:, :] positions not None, const double[:, :] directions not None,
        const double[:] values not None, const double[:] weights, const double[:, :] background,
        const long long[:] groups,
    ):
        """Rows of one group must be adjacent. A row with a NaN in it, or with no weight, is left out."""
        cdef Py_ssize_t i, row, count = 0, n = values.shape[0]
        cdef int term, terms = 0 if background is None else min(background.shape[1], MAX_TERMS + 1)
        if not (
            positions.shape[0] == directions.shape[0] == n and positions.shape[1] == directions.shape[1] == 3
            and (weights is None or weights.shape[0] == n) and (groups is None or groups.shape[0] == n)
            and (background is None or background.shape[0] == n) and terms <= MAX_TERMS
        ):
            raise ValueError("each value needs one row of every other array, and a background at most 4 columns")
        self.memory = <double*>malloc(((8 + terms) * n + scratch_size(n, 7) + 1) * sizeof(double))
        self.data.bounds = <Py_ssize_t*>malloc((2 * n + 1) * sizeof(Py_ssize_t))
        if self.memory == NULL or self.data.bounds == NULL:
            raise MemoryError
        self.rows = self.data.bounds + n + 1
        cdef Py_ssize_t* rows = self.rows
        cdef double total
        for row in range(n):
            total = values[row] if weights is None else values[row] + weights[row]
            for term in range(3):
                total += positions[row, term] + directions[row, term]
            for term in range(terms):
                total += background[row, term]
            if isfinite(total) and (weights is None or weights[row] != 0):
                rows[count] = row
                count += 1

        cdef Vector* places = <Vector*>self.memory
        cdef Vector* axes = places + count
        self.scene.count, self.scene.positions, self.scene.directions = count, places, axes
        self.data.count, self.data.terms = count, terms
        self.data.values = self.memory + 6 * count
        self.data.weights = NULL if weights is None else self.memory + 7 * count
        self.data.background = self.memory + 8 * count
        self.scratch = self.memory + (8 + terms) * count
        for i in range(count):
            row = rows[i]
            places[i] = vector(positions[row, 0], positions[row, 1], positions[row, 2])
            axes[i] = vector(directions[row, 0], directions[row, 1], directions[row, 2])
            self.data.values[i] = values[row]
            if weights is not None:
                self.data.weights[i] = weights[row]
            for term in range(terms):
                self.data.background[term * count + i] = background[row, term]
            if i == 0 or (groups is not None and groups[row] != groups[rows[i - 1]]):
                self.data.bounds[self.data.groups] = i
                self.data.groups += 1
        self.data.bounds[self.data.groups] = count
        prepare(&self.data)
        if count:
            self.centre(places)

    def __dealloc__(self):
        free(self.memory)
        free(self.data.bounds)

    cdef void centre(self, Vector* places) noexcept nogil:
        cdef Py_ssize_t i
        cdef Vector total = vector(0, 0, 0)
        for i in range(self.scene.count):
            total = plus(total, minus(places[i], places[0]))
        self.origin = plus(places[0], times(1.0 / self.scene.count, total))
        for i in range(self.scene.count):
            places[i] = minus(places[i], self.origin)
            self.extent = max(self.extent, inner(places[i], places[i]))
        self.extent = sqrt(self.extent)

    @property
    def middle(self):
        return np.array((self.origin.x, self.origin.y, self.origin.z))

    @property
    def independent(self):
        return self.data.independent

    @property
    def energy(self):
        return self.data.energy

    def signal(self):
        """The row and the conditioned value of each reading in use."""
        cdef Py_ssize_t i, count = self.data.count
        rows, values = np.empty(count, np.int64), np.empty(count)
        cdef long long[::1] row_view = rows
        cdef double[::1] value_view = values
        for i in range(count):
            row_view[i], value_view[i] = self.rows[i], self.data.values[i]
        return rows, values

    cdef void describe(self, Model* model, Kind kind, double moment, double top) noexcept nogil:
        cdef int i
        self.scene.kind, self.scene.moment = kind, moment
        model.context = &self.scene
        if kind == DIPOLE:
            model.nonlinear, model.linear, model.basis, model.slopes = 3, 3, dipole_basis, dipole_slopes
        else:
            model.nonlinear, model.linear, model.basis, model.slopes = 6, moment == 0, axial_basis, axial_slopes
        for i in range(model.nonlinear):
            model.upper[i] = REACH * self.extent if i < 3 else MOST_TILT
            model.lower[i] = -model.upper[i]
        model.upper[2] = min(model.upper[2], top - self.origin.z)
        model.lower[2] = min(model.lower[2], model.upper[2] - self.extent)

    def search(self, double top):
        """Rows of position, moment and cost: the local minima for a dipole no higher than `top`, the best first."""
        cdef Model model
        cdef Minima minima
        cdef int i
        with nogil:
            self.describe(&model, DIPOLE, 0, top)
            search(&model, &self.data, self.extent, self.scratch, &minima)
            for i in range(minima.count):
                put(minima.points[i].parameters, 1, 0, plus(position_of(minima.points[i].parameters), self.origin))
        result = np.empty((minima.count, 7))
        cdef double[:, ::1] view = result
        if minima.count:
            memcpy(&view[0, 0], minima.points, minima.count * sizeof(Point))
        return result[np.argsort(result[:, 6], kind="stable")]

    def descend(
        self, int kind, start, double top, double tolerance, double side=0, double moment=0, double least_shape=0,
        double most_shape=0,
    ):
        """From the nonlinear parameters in `start`, return (solution, cost, converged, at a limit, regular).

        The solution's last row holds the parameters; the rows above are their covariance for unit noise.
        """
        cdef Model model
        cdef Descent descent
        cdef double parameters[7]
        cdef int i, size
        cdef bint regular, limited = False
        self.describe(&model, <Kind>kind, moment, top)
        self.scene.side = side
        model.lower[5], model.upper[5] = least_shape, most_shape
        if len(start) != model.nonlinear:
            raise ValueError(f"the start must have {model.nonlinear} numbers")
        for i in range(model.nonlinear):
            parameters[i] = start[i]
            if not isfinite(parameters[i]):
                raise ValueError("the start must be finite")
        size = model.nonlinear + model.linear
        solution = empty((size + 1, size))
        cdef double[:, ::1] view = solution
        with nogil:
            put(parameters, 1, 0, minus(position_of(parameters), self.origin))
            descend(&model, &self.data, parameters, tolerance, 500, self.scratch, &descent)
            regular = invert_normal(&model, &descent, &view[0, 0])
            for i in range(min(model.nonlinear, 5)):  # Not the shape, which is often held.
                limited |= parameters[i] <= model.lower[i] or parameters[i] >= model.upper[i]
            put(parameters, 1, 0, plus(position_of(parameters), self.origin))
            memcpy(&view[size, 0], parameters, size * sizeof(double))
        return solution, descent.cost, descent.converged, limited, regular
