# What moving coils read of a polarizable point. By reciprocity a receiver reads hᵀ·P·H, where H is the transmitter's
# field at the point, and h the field that one ampere in the receiver would make there.

from libc.string cimport memset

cdef extern from "square_loops.h" nogil:
    void add_loop_field(
        Py_ssize_t count, const double* us, const double* vs, const double* ws, double u0, double v0, double w0,
        double side, double turns, double* hu, double* hv, double* hw,
    ) noexcept

cdef enum:
    ELEMENTS = 6  # Of a symmetric tensor: xx, yy, zz, xy, xz, yz.
    BATCH = 64  # Points whose fields are worked out together.

# These two are laid out as rtdaq.tracking.models builds their rows.
cdef struct Winding:
    double drive, channel  # A channel of -1 is the transmitter. Rows are sorted by both.
    double centre[3]
    double normal, side, turns

cdef struct Pose:
    Vector position
    Vector rows[3]  # Body to world.
    Vector sweep

cdef struct Layout:
    const Winding* windings
    Py_ssize_t winding_count
    Py_ssize_t soundings, channels  # Readings are in rows of `channels` for each sounding.
    const long long* drives
    int nodes  # 2 if the coils move during a sounding, else 1.


cdef inline Vector to_world(const Pose* pose, Vector v) noexcept nogil:
    return vector(inner(pose.rows[0], v), inner(pose.rows[1], v), inner(pose.rows[2], v))


cdef inline Vector to_body(const Pose* pose, Vector v) noexcept nogil:
    return plus(plus(times(v.x, pose.rows[0]), times(v.y, pose.rows[1])), times(v.z, pose.rows[2]))


cdef inline const Winding* coil_field(
    const Winding* winding, const Winding* end, Py_ssize_t count, double[3][BATCH] points, double[3][BATCH] field
) noexcept nogil:
    """The field of the coil that starts at `winding`. Returns where the next coil starts."""
    cdef double channel = winding.channel
    cdef int u, v, w
    memset(field, 0, 3 * BATCH * sizeof(double))
    while winding < end and winding.channel == channel:
        w = <int>winding.normal
        u, v = (w + 1) % 3, (w + 2) % 3
        add_loop_field(
            count, points[u], points[v], points[w], winding.centre[u], winding.centre[v], winding.centre[w],
            winding.side, winding.turns, field[u], field[v], field[w],
        )
        winding += 1
    return winding


cdef void couple_batch(
    const Layout* layout, const Pose* poses, const Winding* winding, const Winding* end, const Py_ssize_t* soundings,
    Py_ssize_t count, Vector position, double* out,
) noexcept nogil:
    cdef double points[3][BATCH]
    cdef double field[3][BATCH]
    cdef Vector sent[BATCH]
    cdef Py_ssize_t i, row, channel, rows = layout.soundings * layout.channels
    cdef Vector t, h
    cdef const Pose* pose
    cdef double along
    for i in range(count):
        pose = poses + soundings[i]
        # Gauss's two points give the mean over the stretch that the coils swept.
        along = 0 if layout.nodes == 1 else (0.28867513459481287 if i & 1 else -0.28867513459481287)
        t = to_body(pose, minus(position, plus(pose.position, times(along, pose.sweep))))
        points[0][i], points[1][i], points[2][i] = t.x, t.y, t.z
    for i in range(count, (count + 7) & ~7):  # Whole vectors are quicker than a remainder.
        points[0][i], points[1][i], points[2][i] = t.x, t.y, t.z
    winding = coil_field(winding, end, (count + 7) & ~7, points, field)
    for i in range(count):
        t = times(1.0 / layout.nodes, vector(field[0][i], field[1][i], field[2][i]))
        sent[i] = to_world(poses + soundings[i], t)
    while winding < end:
        channel = <Py_ssize_t>winding.channel
        winding = coil_field(winding, end, (count + 7) & ~7, points, field)
        for i in range(count):
            row, t = soundings[i] * layout.channels + channel, sent[i]
            h = to_world(poses + soundings[i], vector(field[0][i], field[1][i], field[2][i]))
            out[row] += h.x * t.x
            out[rows + row] += h.y * t.y
            out[2 * rows + row] += h.z * t.z
            out[3 * rows + row] += h.x * t.y + h.y * t.x
            out[4 * rows + row] += h.x * t.z + h.z * t.x
            out[5 * rows + row] += h.y * t.z + h.z * t.y


cdef void couple(const Layout* layout, const Pose* poses, Vector position, double* out) noexcept nogil:
    """Add the readings for each element of a tensor to a column of its own."""
    cdef Py_ssize_t soundings[BATCH]
    cdef Py_ssize_t sounding, count
    cdef const Winding* first = layout.windings
    cdef const Winding* last = layout.windings + layout.winding_count
    cdef const Winding* end
    cdef long long drive
    while first < last:
        end, count, drive = first, 0, <long long>first.drive
        while end < last and end.drive == first.drive:
            end += 1
        for sounding in range(layout.soundings):
            if layout.drives[sounding] == drive:
                soundings[count] = soundings[count + layout.nodes - 1] = sounding
                count += layout.nodes
            if count == BATCH or (count and sounding == layout.soundings - 1):
                couple_batch(layout, poses, first, end, soundings, count, position, out)
                count = 0
        first = end
