"""Fits of polarizable points to induction readings. rtdaq.tracking.polarizability is the face.

An error of pose changes many readings together, by far more than their noise. Each such error, and each channel's
offset, is one rank of the readings' covariance, and is whitened away in turn. A fit then estimates the errors, moves
the poses by them and goes round again, since a reading is not linear in 2 cm (Britt and Luecke's iteration).
"""

import numpy as np

include "least_squares.pxi"
include "sources.pxi"
include "coupling.pxi"

cdef extern from "whitening.h" nogil:
    void shrink_along(Py_ssize_t count, const double* unit, double* column) noexcept

cdef enum:
    MOST_ITEMS = 3
    MOST_CHANNELS = 64  # Counting each once for each drive.
    MOST_NUISANCES = 64
    FREEDOMS = 6  # Of a pose: three shifts, then three turns.

cdef double STEP = 1e-6  # Metres or radians, for derivatives.
cdef double MOST_SIGMAS = 4  # A larger error of pose is no error of pose, and must show as misfit.

cdef struct Layer:  # Whitens one error in each of its segments of rows.
    double* column
    const long long* bounds
    Py_ssize_t segments

cdef struct Setting:
    Layout layout
    Py_ssize_t rows
    int items
    Pose* poses
    const double* weights
    Layer* layers
    int layer_count
    # Until errors of pose mix the channels, the offsets' layers share no row, and this one column holds them all.
    const double* separate_offsets
    double* basis  # From the latest evaluation, not whitened.


cdef inline void apply_layer(const Layer* layer, double* column) noexcept nogil:
    cdef Py_ssize_t segment, first, size
    for segment in range(layer.segments):
        first = layer.bounds[segment]
        size = layer.bounds[segment + 1] - first
        if size > 32:
            shrink_along(size, layer.column + first, column + first)
        else:
            subtract(column + first, dot(column + first, layer.column + first, size), layer.column + first, size)


cdef void apply_separate_offsets(const Setting* setting, double* column) noexcept nogil:
    cdef double sums[MOST_CHANNELS]
    cdef Py_ssize_t shot, channel, channels = setting.layout.channels
    cdef const double* unit = setting.separate_offsets
    cdef double* of_drive
    memset(sums, 0, sizeof(sums))
    for shot in range(setting.layout.shots):
        of_drive = sums + setting.layout.drives[shot] * channels
        for channel in range(channels):
            of_drive[channel] += unit[shot * channels + channel] * column[shot * channels + channel]
    for shot in range(setting.layout.shots):
        of_drive = sums + setting.layout.drives[shot] * channels
        for channel in range(channels):
            column[shot * channels + channel] -= unit[shot * channels + channel] * of_drive[channel]


cdef inline double unit_scale(double square) noexcept nogil:
    """Scaled by this, a column u makes I − u·uᵀ the inverse root of the covariance I + u·uᵀ that it made before."""
    cdef double root = sqrt(1 + square)
    return 1 / sqrt(root * (1 + root))


cdef void whiten(const Setting* setting, double* columns, int how_many) noexcept nogil:
    cdef Py_ssize_t row, rows = setting.rows
    cdef int index, layer
    for index in range(how_many):
        for row in range(rows):
            columns[index * rows + row] *= setting.weights[row]
        if setting.separate_offsets != NULL:
            apply_separate_offsets(setting, columns + index * rows)
    for layer in range(setting.layer_count):
        for index in range(how_many):
            apply_layer(setting.layers + layer, columns + index * rows)


cdef void add_layer(Setting* setting, const long long* bounds, Py_ssize_t segments) noexcept nogil:
    """The next layer's column holds what one standard deviation of its errors does to the readings."""
    cdef Layer* layer = setting.layers + setting.layer_count
    cdef Py_ssize_t segment, row
    cdef double scale
    whiten(setting, layer.column, 1)
    for segment in range(segments):
        row = bounds[segment]
        scale = unit_scale(dot(layer.column + row, layer.column + row, bounds[segment + 1] - row))
        for row in range(bounds[segment], bounds[segment + 1]):
            layer.column[row] *= scale
    layer.bounds, layer.segments = bounds, segments
    setting.layer_count += 1


cdef void tensor_basis(const void* context, const double* p, double* columns) noexcept nogil:
    cdef const Setting* setting = <const Setting*>context
    cdef Py_ssize_t size = ELEMENTS * setting.rows
    cdef int item
    memset(setting.basis, 0, setting.items * size * sizeof(double))
    for item in range(setting.items):
        couple(&setting.layout, setting.poses, position_of(p + 3 * item), NULL, setting.basis + item * size)
    memcpy(columns, setting.basis, setting.items * size * sizeof(double))
    whiten(setting, columns, ELEMENTS * setting.items)


cdef void difference(
    const Setting* setting, const Pose* poses, const double* p, int item, Vector shift, double* column
) noexcept nogil:
    """Add the derivative of an item's readings, given poses or a shift that are one STEP from those of `basis`."""
    cdef const double* tensor = p + 3 * setting.items + ELEMENTS * item
    cdef double steep[ELEMENTS]
    cdef int element
    for element in range(ELEMENTS):
        steep[element] = tensor[element] / STEP
        subtract(column, steep[element], setting.basis + (ELEMENTS * item + element) * setting.rows, setting.rows)
    couple(&setting.layout, poses, plus(position_of(p + 3 * item), shift), steep, column)


cdef inline Vector along_axis(int axis, double length) noexcept nogil:
    return vector(length * (axis == 0), length * (axis == 1), length * (axis == 2))


cdef void tensor_slopes(const void* context, const double* p, double* columns) noexcept nogil:
    cdef const Setting* setting = <const Setting*>context
    cdef int index
    memset(columns, 0, 3 * setting.items * setting.rows * sizeof(double))
    for index in range(3 * setting.items):
        difference(setting, setting.poses, p, index // 3, along_axis(index % 3, STEP), columns + index * setting.rows)
    whiten(setting, columns, 3 * setting.items)


cdef inline Pose moved(Pose pose, const double* error) noexcept nogil:
    """Shifted in the world's frame, and turned in the body's."""
    cdef Vector gibbs = times(-0.5, position_of(error + 3))
    cdef int row
    pose.position = plus(pose.position, position_of(error))
    for row in range(3):
        pose.rows[row] = tilted(gibbs, pose.rows[row])
    return pose


cdef Layout layout_of(
    const double[:, ::1] windings, Py_ssize_t channels, const long long[::1] drives, const double[:, ::1] poses
) except *:
    cdef Py_ssize_t i
    cdef int nodes = 1
    cdef bint begins
    if windings.shape[1] * sizeof(double) != sizeof(Winding) or poses.shape[1] * sizeof(double) != sizeof(Pose):
        raise ValueError("a winding has 8 numbers, and a pose 15")
    if not (windings.shape[0] and 0 < poses.shape[0] == drives.shape[0]):
        raise ValueError("there must be coils, and shots that each have a drive and a pose")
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
    """Item × element × shot × channel: the readings for 1 m³ in each element of each item's tensor."""
    cdef Layout layout = layout_of(windings, channels, drives, poses)
    if positions.shape[1] != 3:
        raise ValueError("positions must have the shape (n, 3)")
    result = np.zeros((positions.shape[0], ELEMENTS, layout.shots, channels))
    cdef double[:, :, :, ::1] out = result
    cdef Py_ssize_t item
    with nogil:
        for item in range(positions.shape[0]):
            couple(&layout, <const Pose*>&poses[0, 0], position_of(&positions[item, 0]), NULL, &out[item, 0, 0, 0])
    return result


cdef class Problem:
    """Readings with their weights and errors. Its scratch space serves one thread at a time."""

    cdef Setting setting
    cdef Data data
    cdef Model model
    cdef Layer layers[2 * FREEDOMS + MOST_CHANNELS + MOST_NUISANCES]
    cdef const double[:, ::1] windings, stated, values, weights, offsets, nuisances
    cdef const double[:, :, ::1] sigmas
    cdef const long long[::1] drives
    cdef long long[::1] shot_bounds
    cdef const long long[::1] pass_bounds
    cdef long long whole[2]
    cdef double[::1] memory
    cdef double* scratch
    cdef double* offset_column
    cdef double* slopes  # By each freedom of the poses.
    cdef double* errors  # Shot × freedom.
    cdef Pose* probes

    def __cinit__(
        self, const double[:, ::1] windings not None, const long long[::1] drives not None,
        const double[:, ::1] poses not None, const double[:, ::1] values not None,
        const double[:, ::1] weights not None, const double[:, ::1] offsets not None,
        const long long[::1] pass_bounds not None, const double[:, :, ::1] sigmas not None,
        const double[:, ::1] nuisances not None,
    ):
        """`offsets` (drive × channel) and `sigmas` (own, shared in a pass × shot × freedom) are standard deviations.

        Each row of `nuisances` is what one standard deviation of a further error adds to every value.
        """
        cdef Py_ssize_t i, shots = values.shape[0], channels = values.shape[1], rows = shots * channels
        self.setting.layout = layout_of(windings, channels, drives, poses)
        if not (
            shots == poses.shape[0] == weights.shape[0] == sigmas.shape[1] and sigmas.shape[0] == 2
            and channels == weights.shape[1] == offsets.shape[1] and sigmas.shape[2] == FREEDOMS
        ):
            raise ValueError("values, weights, offsets and errors must agree in their shots and channels")
        if offsets.shape[0] * channels > MOST_CHANNELS:
            raise ValueError(f"at most {MOST_CHANNELS} channels can be fitted, counting each once for each drive")
        if nuisances.shape[0] > MOST_NUISANCES or nuisances.shape[1] != rows:
            raise ValueError(f"there may be {MOST_NUISANCES} nuisances, each with a number for every value")
        for i in range(shots):
            if not 0 <= drives[i] < offsets.shape[0]:
                raise ValueError("a shot's drive is out of range")
        if pass_bounds.shape[0] < 2 or pass_bounds[0] != 0 or pass_bounds[pass_bounds.shape[0] - 1] != shots:
            raise ValueError("the passes must cover the shots")
        for i in range(1, pass_bounds.shape[0]):
            if pass_bounds[i] <= pass_bounds[i - 1]:
                raise ValueError("the passes must be in order")
        self.windings, self.drives, self.stated, self.values = windings, drives, poses, values
        self.weights, self.offsets, self.sigmas, self.nuisances = weights, offsets, sigmas, nuisances
        self.shot_bounds = np.arange(0, rows + 1, channels, np.int64)
        self.pass_bounds = np.multiply(pass_bounds, channels)
        self.whole[0], self.whole[1] = 0, rows

        cdef Py_ssize_t layers = 2 * FREEDOMS + offsets.shape[0] * channels + nuisances.shape[0]
        cdef Py_ssize_t columns = 2 + ELEMENTS * MOST_ITEMS + FREEDOMS + layers
        self.memory = np.empty(columns * rows + scratch_size(rows, 9 * MOST_ITEMS) + shots * (FREEDOMS + 30))
        self.data.count = self.setting.rows = rows
        self.data.values = &self.memory[0]
        self.offset_column = self.data.values + rows
        self.setting.basis = self.offset_column + rows
        self.slopes = self.setting.basis + ELEMENTS * MOST_ITEMS * rows
        for i in range(layers):
            self.layers[i].column = self.slopes + (FREEDOMS + i) * rows
        self.scratch = self.data.values + columns * rows
        self.errors = self.scratch + scratch_size(rows, 9 * MOST_ITEMS)
        self.setting.poses = <Pose*>(self.errors + shots * FREEDOMS)
        self.probes = self.setting.poses + shots
        self.setting.layers, self.setting.weights = self.layers, &weights[0, 0]
        self.model.context, self.model.basis, self.model.slopes = &self.setting, tensor_basis, tensor_slopes

    cdef void begin(self, int items, const double* lower, const double* upper) noexcept nogil:
        cdef int i
        self.setting.items, self.model.nonlinear, self.model.linear = items, 3 * items, ELEMENTS * items
        for i in range(3 * items):
            self.model.lower[i], self.model.upper[i] = lower[i % 3], upper[i % 3]
        memcpy(self.setting.poses, &self.stated[0, 0], self.setting.layout.shots * sizeof(Pose))
        memset(self.errors, 0, self.setting.layout.shots * FREEDOMS * sizeof(double))
        self.setting.layer_count = 0
        self.separate_offsets()
        self.add_nuisances()
        memcpy(self.data.values, &self.values[0, 0], self.setting.rows * sizeof(double))
        self.whiten_values()

    cdef void whiten_values(self) noexcept nogil:
        whiten(&self.setting, self.data.values, 1)
        self.data.energy = dot(self.data.values, self.data.values, self.setting.rows)

    cdef void separate_offsets(self) noexcept nogil:
        cdef double squares[MOST_CHANNELS]
        cdef Py_ssize_t shot, channel, row, group, channels = self.setting.layout.channels
        cdef double* column = self.offset_column
        cdef bint any_offset = False
        memset(squares, 0, sizeof(squares))
        for shot in range(self.setting.layout.shots):
            for channel in range(channels):
                row, group = shot * channels + channel, self.drives[shot] * channels + channel
                column[row] = self.offsets[self.drives[shot], channel] * self.setting.weights[row]
                squares[group] += column[row] * column[row]
        for group in range(self.offsets.shape[0] * channels):
            any_offset |= squares[group] > 0
            squares[group] = unit_scale(squares[group])
        for shot in range(self.setting.layout.shots):
            for channel in range(channels):
                column[shot * channels + channel] *= squares[self.drives[shot] * channels + channel]
        self.setting.separate_offsets = column if any_offset else NULL

    cdef void add_offsets(self) noexcept nogil:
        cdef Py_ssize_t drive, channel, shot, channels = self.setting.layout.channels
        cdef double* column
        for drive in range(self.offsets.shape[0]):
            for channel in range(channels):
                if self.offsets[drive, channel] > 0:
                    column = self.layers[self.setting.layer_count].column
                    memset(column, 0, self.setting.rows * sizeof(double))
                    for shot in range(self.setting.layout.shots):
                        if self.drives[shot] == drive:
                            column[shot * channels + channel] = self.offsets[drive, channel]
                    add_layer(&self.setting, self.whole, 1)

    cdef void add_nuisances(self) noexcept nogil:
        cdef Py_ssize_t index, size = self.setting.rows * sizeof(double)
        for index in range(self.nuisances.shape[0]):
            memcpy(self.layers[self.setting.layer_count].column, &self.nuisances[index, 0], size)
            add_layer(&self.setting, self.whole, 1)

    cdef void linearise_poses(self, const double* parameters) noexcept nogil:
        """About the corrected poses: the whitening, and the values as the stated poses would have read them."""
        cdef Py_ssize_t row, shot, rows = self.setting.rows, shots = self.setting.layout.shots
        cdef Py_ssize_t channels = self.setting.layout.channels
        cdef double step[FREEDOMS]
        cdef double* slope
        cdef double* column
        cdef int freedom, item, shared
        memset(self.slopes, 0, FREEDOMS * rows * sizeof(double))
        memcpy(self.data.values, &self.values[0, 0], rows * sizeof(double))
        for freedom in range(FREEDOMS):
            slope = self.slopes + freedom * rows
            memset(step, 0, sizeof(step))
            step[freedom] = STEP
            for shot in range(shots):
                self.probes[shot] = moved(self.setting.poses[shot], step)
            for item in range(self.setting.items):
                difference(&self.setting, self.probes, parameters, item, vector(0, 0, 0), slope)
            for shot in range(shots):
                row = shot * channels
                subtract(self.data.values + row, -self.errors[shot * FREEDOMS + freedom], slope + row, channels)
        self.setting.layer_count, self.setting.separate_offsets = 0, NULL
        for shared in range(2):
            for freedom in range(FREEDOMS):
                column = self.layers[self.setting.layer_count].column
                for shot in range(shots):
                    for row in range(shot * channels, (shot + 1) * channels):
                        column[row] = self.sigmas[shared, shot, freedom] * self.slopes[freedom * rows + row]
                if shared:
                    add_layer(&self.setting, &self.pass_bounds[0], self.pass_bounds.shape[0] - 1)
                else:
                    add_layer(&self.setting, &self.shot_bounds[0], shots)
        self.add_offsets()
        self.add_nuisances()
        self.whiten_values()

    cdef void correct_poses(self) noexcept nogil:
        """After `evaluate`: each error's likeliest value is its column's product with the covariance's inverse times
        the residuals."""
        cdef Py_ssize_t row, shot, run, first, end, channels = self.setting.layout.channels
        cdef double* pull = self.scratch
        cdef double* pulls = self.scratch + self.setting.rows
        cdef int layer, freedom
        cdef double shared, own
        for layer in range(self.setting.layer_count - 1, -1, -1):
            apply_layer(self.layers + layer, pull)
        for row in range(self.setting.rows):
            pull[row] *= self.setting.weights[row]
        for run in range(self.pass_bounds.shape[0] - 1):
            first, end = self.pass_bounds[run] // channels, self.pass_bounds[run + 1] // channels
            for freedom in range(FREEDOMS):
                shared = 0
                for shot in range(first, end):
                    row = shot * channels
                    pulls[shot] = dot(self.slopes + freedom * self.setting.rows + row, pull + row, channels)
                    shared += self.sigmas[1, shot, freedom] * pulls[shot]
                for shot in range(first, end):
                    own = self.sigmas[0, shot, freedom] * pulls[shot]
                    self.errors[shot * FREEDOMS + freedom] = (
                        self.sigmas[0, shot, freedom] * min(max(own, -MOST_SIGMAS), MOST_SIGMAS)
                        + self.sigmas[1, shot, freedom] * min(max(shared, -MOST_SIGMAS), MOST_SIGMAS)
                    )
        for shot in range(self.setting.layout.shots):
            self.setting.poses[shot] = moved((<const Pose*>&self.stated[0, 0])[shot], self.errors + shot * FREEDOMS)

    def costs(self, const double[:, ::1] positions not None):
        """The sum of squares that one item leaves at each of these places."""
        if positions.shape[1] != 3:
            raise ValueError("positions must have the shape (n, 3)")
        result = np.empty(positions.shape[0])
        cdef double[::1] out = result
        cdef double parameters[9]
        cdef double factors[ELEMENTS * ELEMENTS]
        cdef Py_ssize_t i
        memset(parameters, 0, sizeof(parameters))
        with nogil:
            self.begin(1, parameters, parameters)
            for i in range(positions.shape[0]):
                memcpy(parameters, &positions[i, 0], 3 * sizeof(double))
                out[i] = evaluate(&self.model, &self.data, parameters, self.scratch, factors)
        return result

    def descend(
        self, const double[:, ::1] starts not None, const double[:, ::1] limits not None, int rounds, int iterations,
        double tolerance,
    ):
        """Returns (parameters, their covariance or None, cost, converged, corrected poses).

        The parameters are every item's position, then every item's tensor. With no rounds, poses are taken as stated.
        """
        cdef int items = starts.shape[0], size = 9 * items, turn
        if not (0 < starts.shape[0] <= MOST_ITEMS and starts.shape[1] == limits.shape[1] == 3 and limits.shape[0] == 2):
            raise ValueError(f"give 1 to {MOST_ITEMS} starts, and the lower and upper limits of their 3 coordinates")
        solution, covariance, corrected = np.zeros(size), np.empty((size, size)), np.empty_like(self.stated)
        cdef double[::1] parameters = solution
        cdef double[:, ::1] spread = covariance, poses = corrected
        cdef double factors[MAX_CELLS]
        cdef Descent descent
        cdef bint regular
        with nogil:
            memcpy(&parameters[0], &starts[0, 0], 3 * items * sizeof(double))
            self.begin(items, &limits[0, 0], &limits[1, 0])
            if rounds <= 0:
                descend(&self.model, &self.data, &parameters[0], tolerance, iterations, self.scratch, &descent)
            for turn in range(rounds):
                if turn == 0:
                    evaluate(&self.model, &self.data, &parameters[0], self.scratch, factors)
                else:
                    self.setting.layer_count = 0
                    tensor_basis(&self.setting, &parameters[0], self.scratch)
                self.linearise_poses(&parameters[0])
                descend(&self.model, &self.data, &parameters[0], tolerance, iterations, self.scratch, &descent)
                if evaluate(&self.model, &self.data, &parameters[0], self.scratch, factors) == INFINITY:
                    break
                self.correct_poses()
            regular = invert_normal(&self.model, &descent, &spread[0, 0])
            memcpy(&poses[0, 0], self.setting.poses, poses.shape[0] * sizeof(Pose))
        return solution, covariance if regular else None, descent.cost, descent.converged, corrected
