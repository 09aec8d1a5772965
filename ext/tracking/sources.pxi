# What sensors read of a point dipole, a square loop and a pair of poles, with analytic derivatives.
# Metres, A·m² and nT. The `*_basis` and `*_slopes` functions are the two halves of a `Model`.

from libc.math cimport cos, sin, sqrt

cdef extern from *:
    """
    #define NT_M3_PER_AM2 100.0 /* mu0 / 4 pi */
    """
    const double NT_M3_PER_AM2

cdef enum Kind:  # The same numbers as in rtdaq.tracking.models.fields.
    DIPOLE  # Parameters: position, moment.
    # The others have: position; tilt, as the x and y of a Gibbs vector; shape; moment along the tilted z axis.
    AXIAL_DIPOLE  # Its shape is unused.
    LOOP  # Its shape is the turn about its own axis, in radians.
    TWO_POLES  # Its shape is the length squared, in which the field is nearly linear.

cdef struct Vector:
    double x, y, z

cdef struct Scene:
    Py_ssize_t count
    const Vector* positions
    const Vector* directions
    Kind kind
    double side  # Of a loop.
    double moment  # If known, else 0: it is then the last parameter.


cdef inline Vector vector(double x, double y, double z) noexcept nogil:
    cdef Vector v
    v.x, v.y, v.z = x, y, z
    return v


cdef inline Vector position_of(const double* parameters) noexcept nogil:
    return vector(parameters[0], parameters[1], parameters[2])


cdef inline Vector plus(Vector a, Vector b) noexcept nogil:
    return vector(a.x + b.x, a.y + b.y, a.z + b.z)


cdef inline Vector minus(Vector a, Vector b) noexcept nogil:
    return vector(a.x - b.x, a.y - b.y, a.z - b.z)


cdef inline Vector times(double factor, Vector a) noexcept nogil:
    return vector(factor * a.x, factor * a.y, factor * a.z)


cdef inline double inner(Vector a, Vector b) noexcept nogil:
    return a.x * b.x + a.y * b.y + a.z * b.z


cdef inline Vector cross(Vector a, Vector b) noexcept nogil:
    return vector(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)


cdef inline void put(double* columns, Py_ssize_t count, Py_ssize_t row, Vector v) noexcept nogil:
    columns[row], columns[count + row], columns[2 * count + row] = v.x, v.y, v.z


cdef inline Vector dipole_coupling(Vector r, Vector d) noexcept nogil:
    """A sensor along d, at r from a dipole m, reads this vector's product with m."""
    cdef double inverse2 = 1 / inner(r, r)
    return times(NT_M3_PER_AM2 * inverse2 * sqrt(inverse2), minus(times(3 * inner(r, d) * inverse2, r), d))


cdef inline Vector dipole_slope(Vector r, Vector d, Vector m) noexcept nogil:
    """That reading's derivative by the dipole's position."""
    cdef double inverse2 = 1 / inner(r, r), mr = inner(m, r), dr = inner(d, r)
    cdef Vector total = plus(plus(times(dr, m), times(mr, d)), times(inner(m, d) - 5 * mr * dr * inverse2, r))
    return times(-3 * NT_M3_PER_AM2 * inverse2 * inverse2 * sqrt(inverse2), total)


cdef inline double pole_reading(Vector r, Vector d) noexcept nogil:
    """Of a pole of 1 A·m."""
    cdef double inverse2 = 1 / inner(r, r)
    return NT_M3_PER_AM2 * inner(r, d) * inverse2 * sqrt(inverse2)


cdef inline double loop_reading(Vector r, Vector d, const Vector* corners, Vector* slopes) noexcept nogil:
    """Of 1 A along four straight wires, by Biot–Savart; `slopes`, unless NULL, gets the derivative by each corner."""
    cdef Vector arms[4]
    cdef double lengths[4]
    cdef double inverses[4]
    cdef double total = 0, span, closeness, factor, reading
    cdef int a, b
    for a in range(4):
        arms[a] = minus(corners[a], r)
        lengths[a] = sqrt(inner(arms[a], arms[a]))
        inverses[a] = 1 / lengths[a]
        if slopes != NULL:
            slopes[a] = vector(0, 0, 0)
    for a in range(4):
        b = (a + 1) & 3
        span = lengths[a] + lengths[b]
        closeness = 1 / (lengths[a] * lengths[b] + inner(arms[a], arms[b]))
        factor = NT_M3_PER_AM2 * span * inverses[a] * inverses[b] * closeness
        reading = factor * inner(d, cross(arms[a], arms[b]))
        total += reading
        if slopes != NULL:
            span = 1 / span
            slopes[a] = plus(plus(slopes[a], times(factor, cross(arms[b], d))), times(reading, minus(
                times(inverses[a] * (span - inverses[a] - lengths[b] * closeness), arms[a]), times(closeness, arms[b])
            )))
            slopes[b] = plus(plus(slopes[b], times(factor, cross(d, arms[a]))), times(reading, minus(
                times(inverses[b] * (span - inverses[b] - lengths[a] * closeness), arms[b]), times(closeness, arms[a])
            )))
    return total


cdef void dipole_basis(const void* context, const double* p, double* columns) noexcept nogil:
    cdef Scene scene = (<const Scene*>context)[0]
    cdef Vector centre = position_of(p)
    cdef Py_ssize_t i
    for i in range(scene.count):
        put(columns, scene.count, i, dipole_coupling(minus(scene.positions[i], centre), scene.directions[i]))


cdef void dipole_slopes(const void* context, const double* p, double* columns) noexcept nogil:
    cdef Scene scene = (<const Scene*>context)[0]
    cdef Vector centre = position_of(p), moment = vector(p[3], p[4], p[5])
    cdef Py_ssize_t i
    for i in range(scene.count):
        put(columns, scene.count, i, dipole_slope(minus(scene.positions[i], centre), scene.directions[i], moment))


cdef inline Vector tilted(Vector gibbs, Vector v) noexcept nogil:
    cdef Vector once = cross(gibbs, v)
    return plus(v, times(2 / (1 + inner(gibbs, gibbs)), plus(once, cross(gibbs, once))))


cdef inline void place_corners(Vector gibbs, double turn, double side, Vector* corners) noexcept nogil:
    cdef double c = side / 2 * cos(turn), s = side / 2 * sin(turn)
    corners[0] = tilted(gibbs, vector(c - s, s + c, 0))
    corners[1] = tilted(gibbs, vector(-c - s, c - s, 0))
    corners[2] = times(-1, corners[0])
    corners[3] = times(-1, corners[1])


cdef void axial_basis(const void* context, const double* p, double* column) noexcept nogil:
    cdef Scene scene = (<const Scene*>context)[0]
    cdef Vector centre = position_of(p), gibbs = vector(p[3], p[4], 0), r, d
    cdef Vector axis = tilted(gibbs, vector(0, 0, 1))
    cdef Vector corners[4]
    cdef double moment = scene.moment if scene.moment != 0 else 1, length = sqrt(p[5]) if scene.kind == TWO_POLES else 0
    cdef Vector half = times(length / 2, axis)
    cdef Py_ssize_t i
    place_corners(gibbs, p[5], scene.side, corners)
    for i in range(scene.count):
        r, d = minus(scene.positions[i], centre), scene.directions[i]
        if scene.kind == LOOP:
            column[i] = moment / (scene.side * scene.side) * loop_reading(r, d, corners, NULL)
        elif scene.kind == TWO_POLES:
            column[i] = moment / length * (pole_reading(minus(r, half), d) - pole_reading(plus(r, half), d))
        else:
            column[i] = moment * inner(dipole_coupling(r, d), axis)


cdef void axial_slopes(const void* context, const double* p, double* columns) noexcept nogil:
    """`shift` and `twist` are a reading's derivatives by a displacement and by a small rotation of the source."""
    cdef Scene scene = (<const Scene*>context)[0]
    cdef Vector centre = position_of(p), gibbs = vector(p[3], p[4], 0), r, d, shift, twist, north, south
    cdef Vector axis = tilted(gibbs, vector(0, 0, 1))
    cdef Vector corners[4]
    cdef Vector slopes[4]
    cdef double moment = scene.moment if scene.moment != 0 else p[6]
    cdef double length = sqrt(p[5]) if scene.kind == TWO_POLES else 0, rate = 2 / (1 + inner(gibbs, gibbs))
    cdef double strength = moment, shape = 0
    cdef Vector half = times(length / 2, axis)
    cdef Py_ssize_t i, n = scene.count
    place_corners(gibbs, p[5], scene.side, corners)
    if scene.kind == LOOP:
        strength = moment / (scene.side * scene.side)
    elif scene.kind == TWO_POLES:
        strength = moment / length
    for i in range(n):
        r, d = minus(scene.positions[i], centre), scene.directions[i]
        if scene.kind == LOOP:
            loop_reading(r, d, corners, slopes)
            shift = plus(plus(slopes[0], slopes[2]), plus(slopes[1], slopes[3]))
            twist = plus(cross(corners[0], minus(slopes[0], slopes[2])), cross(corners[1], minus(slopes[1], slopes[3])))
            shape = inner(twist, axis)
        elif scene.kind == TWO_POLES:
            # Moving a pole adds a dipole.
            north, south = dipole_coupling(minus(r, half), d), dipole_coupling(plus(r, half), d)
            shift, twist = minus(north, south), cross(half, plus(north, south))
            shape = inner(half, plus(north, south)) - pole_reading(minus(r, half), d) + pole_reading(plus(r, half), d)
            shape /= 2 * p[5]
        else:
            shift, twist = dipole_slope(r, d, axis), cross(axis, dipole_coupling(r, d))
        put(columns, n, i, times(strength, shift))
        columns[3 * n + i] = strength * rate * (twist.x - gibbs.y * twist.z)
        columns[4 * n + i] = strength * rate * (twist.y + gibbs.x * twist.z)
        columns[5 * n + i] = strength * shape
