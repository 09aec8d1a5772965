# Levenberg–Marquardt for models that are linear in some of their parameters. Every fit includes this file.
#
# The linear parameters (a moment, a polarizability) are solved exactly at each trial, so only the others need a start
# (variable projection, with Kaufman's Jacobian). Unknown backgrounds are projected out of the readings and of every
# column, which is the same as fitting them, at a cost that does not grow with their number.

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

cdef enum:
    MAX_PARAMETERS = 64
    MAX_CELLS = 4096

cdef struct Data:
    Py_ssize_t count
    double* values
    double* weights  # NULL when all are 1.
    int terms  # Columns of background, each `count` long.
    double* background
    Py_ssize_t groups
    Py_ssize_t* bounds  # Group g is rows bounds[g] to bounds[g + 1].
    Py_ssize_t independent  # Set by `prepare`: the readings left once the backgrounds are known,
    double energy  # and their sum of squares.

# Fills columns of `count` numbers, one after another.
ctypedef void (*Columns)(const void* context, const double* parameters, double* columns) noexcept nogil

cdef struct Model:
    int nonlinear  # These parameters come first,
    int linear  # then these.
    const void* context
    Columns basis  # The readings for one unit of each linear parameter; if there is none, the readings themselves.
    Columns slopes  # The readings' derivative by each nonlinear parameter.
    double lower[MAX_PARAMETERS]  # A nonlinear parameter whose bounds are equal is held.
    double upper[MAX_PARAMETERS]

cdef struct Descent:
    double cost  # Sum of squares of the weighted residuals.
    bint converged
    double normal[MAX_CELLS]  # Lower triangle of JᵀJ at the solution.


cdef inline Py_ssize_t scratch_size(Py_ssize_t count, int parameters) noexcept nogil:
    return count * (parameters + 1)


cdef inline double dot(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    # Four sums in a fixed order: the compiler may keep them in vectors without changing a bit.
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef Py_ssize_t i, block
    for block in range(count >> 2):
        s0 += a[4 * block] * b[4 * block]
        s1 += a[4 * block + 1] * b[4 * block + 1]
        s2 += a[4 * block + 2] * b[4 * block + 2]
        s3 += a[4 * block + 3] * b[4 * block + 3]
    for i in range(count & ~3, count):
        s0 += a[i] * b[i]
    return (s0 + s2) + (s1 + s3)


cdef inline void subtract(double* a, double factor, const double* b, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        a[i] -= factor * b[i]


cdef inline void weigh(const Data* data, double* column) noexcept nogil:
    cdef Py_ssize_t i
    if data.weights != NULL:
        for i in range(data.count):
            column[i] *= data.weights[i]


cdef void condition(const Data* data, double* columns, int how_many) noexcept nogil:
    """Weigh columns, and take out what a background could explain."""
    cdef Py_ssize_t group, first, size
    cdef int index, term
    cdef double* column
    cdef const double* unit
    for index in range(how_many):
        column = columns + index * data.count
        weigh(data, column)
        for term in range(data.terms):
            unit = data.background + term * data.count
            for group in range(data.groups):
                first = data.bounds[group]
                size = data.bounds[group + 1] - first
                subtract(column + first, dot(column + first, unit + first, size), unit + first, size)


cdef void prepare(Data* data) noexcept nogil:
    """Make each group's background orthonormal and condition the values, both in place."""
    cdef Py_ssize_t group, size, i
    cdef int term, earlier
    cdef double before, after, factor
    cdef double* column
    cdef const double* unit
    data.independent = data.count
    for term in range(data.terms):
        weigh(data, data.background + term * data.count)
        for group in range(data.groups):
            column = data.background + term * data.count + data.bounds[group]
            size = data.bounds[group + 1] - data.bounds[group]
            before = dot(column, column, size)
            # Twice over, since a background may be 10⁵ times the signal and one pass leaves a trace of it.
            for earlier in range(2 * term):
                unit = data.background + (earlier % term) * data.count + data.bounds[group]
                subtract(column, dot(column, unit, size), unit, size)
            after = dot(column, column, size)
            factor = 1 / sqrt(after) if after > 1e-20 * before else 0
            data.independent -= factor > 0
            for i in range(size):
                column[i] *= factor
    before = 0
    if data.terms:
        for i in range(data.count):
            before += (data.values[i] * (1 if data.weights == NULL else data.weights[i])) ** 2
    condition(data, data.values, 1)
    data.energy = dot(data.values, data.values, data.count)
    if data.energy < 1e-28 * before:
        data.energy = 0  # Nothing but the background's rounding.


cdef inline bint factorise(double* a, int size) noexcept nogil:
    """L·D·Lᵀ in the lower triangle, with 1/D on the diagonal. False if an unknown had to be dropped as dependent."""
    cdef int i, j, k
    cdef double total
    cdef double scaled[MAX_PARAMETERS]
    cdef bint regular = True
    for i in range(size):
        for j in range(i):
            total = a[i * size + j]
            for k in range(j):
                total -= scaled[k] * a[j * size + k]
            scaled[j] = total
            a[i * size + j] = total * a[j * size + j]
        total = a[i * size + i]
        for k in range(i):
            total -= scaled[k] * a[i * size + k]
        if total > 1e-13 * a[i * size + i]:
            a[i * size + i] = 1 / total
        else:
            a[i * size + i] = 0
            regular = False
    return regular


cdef inline void solve(const double* factors, int size, double* x) noexcept nogil:
    cdef int i, k
    for i in range(size):
        for k in range(i):
            x[i] -= factors[i * size + k] * x[k]
    for i in range(size - 1, -1, -1):
        x[i] *= factors[i * size + i]
        for k in range(i + 1, size):
            x[i] -= factors[k * size + i] * x[k]


cdef double evaluate(
    const Model* model, const Data* data, double* parameters, double* scratch, double* factors
) noexcept nogil:
    """The cost at the nonlinear parameters, with the linear ones set to their best.

    Leaves the residuals and then the basis in `scratch`, and the factors of the basis's normal matrix in `factors`.
    """
    cdef Py_ssize_t n = data.count
    cdef int i, j, linear = model.linear
    cdef double* basis = scratch + n
    cdef double* amounts = parameters + model.nonlinear
    cdef double cost
    model.basis(model.context, parameters, basis)
    condition(data, basis, max(linear, 1))
    memcpy(scratch, data.values, n * sizeof(double))
    if linear == 0:
        subtract(scratch, 1, basis, n)
    for i in range(linear):
        amounts[i] = dot(basis + i * n, data.values, n)
        for j in range(i + 1):
            factors[i * linear + j] = dot(basis + i * n, basis + j * n, n)
    factorise(factors, linear)
    solve(factors, linear, amounts)
    for i in range(linear):
        subtract(scratch, amounts[i], basis + i * n, n)
    cost = dot(scratch, scratch, n)
    return cost if cost == cost else INFINITY  # A source on top of a sensor.


cdef inline const double* jacobian(const Model* model, const double* scratch, Py_ssize_t n, int index) noexcept nogil:
    return scratch + n * (1 + (index + model.linear if index < model.nonlinear else index - model.nonlinear))


cdef void linearise(
    const Model* model, const Data* data, const double* parameters, double* scratch, const double* factors,
    double* normal, double* reduced, double* gradient,
) noexcept nogil:
    """After `evaluate`: JᵀJ, and the step's equations, with linear parameters eliminated and held ones zeroed."""
    cdef Py_ssize_t n = data.count
    cdef int i, j, k, moving = model.nonlinear, size = model.nonlinear + model.linear
    cdef double* slopes = scratch + n * (1 + model.linear)
    cdef double coupling[MAX_PARAMETERS]
    cdef bint held[MAX_PARAMETERS]
    cdef double total
    model.slopes(model.context, parameters, slopes)
    condition(data, slopes, moving)
    for i in range(size):
        for j in range(i + 1):
            normal[i * size + j] = dot(jacobian(model, scratch, n, i), jacobian(model, scratch, n, j), n)
    for i in range(moving):
        total = dot(slopes + i * n, scratch, n)
        held[i] = (parameters[i] <= model.lower[i] and total <= 0) or (parameters[i] >= model.upper[i] and total >= 0)
        gradient[i] = 0 if held[i] else total
        for k in range(model.linear):
            coupling[k] = normal[(moving + k) * size + i]
        solve(factors, model.linear, coupling)
        for j in range(i + 1):
            total = normal[i * size + j]
            for k in range(model.linear):
                total -= coupling[k] * normal[(moving + k) * size + j]
            reduced[i * moving + j] = 0 if held[i] or held[j] else total


cdef void descend(
    const Model* model, const Data* data, double* parameters, double tolerance, int iterations, double* scratch,
    Descent* out,
) noexcept nogil:
    """Move `parameters` downhill until a full Gauss–Newton step would gain less than `tolerance` of the cost."""
    cdef int i, iteration, moving = model.nonlinear, size = model.nonlinear + model.linear
    cdef double factors[MAX_CELLS]
    cdef double reduced[MAX_CELLS]
    cdef double damped[MAX_CELLS]
    cdef double gradient[MAX_PARAMETERS]
    cdef double step[MAX_PARAMETERS]
    cdef double trial[MAX_PARAMETERS]
    cdef double damping = 1e-4, least_damping = 1e-12, growth, promised, cost
    cdef bint refused
    for i in range(moving):
        parameters[i] = min(max(parameters[i], model.lower[i]), model.upper[i])
    out.cost = evaluate(model, data, parameters, scratch, factors)
    out.converged = False
    for iteration in range(iterations + 1):
        linearise(model, data, parameters, scratch, factors, out.normal, reduced, gradient)
        if iteration == iterations or out.cost == INFINITY:
            return
        growth, refused = 4, False
        while True:
            memcpy(damped, reduced, moving * moving * sizeof(double))
            for i in range(moving):
                damped[i * moving + i] *= 1 + damping
                step[i] = gradient[i]
            factorise(damped, moving)
            solve(damped, moving, step)
            promised = 0
            for i in range(moving):
                promised += step[i] * (gradient[i] + damping * reduced[i * moving + i] * step[i])
                trial[i] = min(max(parameters[i] + step[i], model.lower[i]), model.upper[i])
            # The second term ends the fit of exact data, whose cost falls until it is all rounding.
            if not promised > tolerance * out.cost + 1e-24 * data.energy or damping > 1e30:
                if refused or damping <= least_damping:
                    out.converged = True
                    return
                damping = least_damping  # Damping alone can make a step look small along a flat valley.
                continue
            cost = evaluate(model, data, trial, scratch, factors)
            if cost < out.cost:
                break
            damping, growth, refused = max(damping, 1e-9) * growth, 2 * growth, True
        if out.cost - cost > 0.75 * promised:
            damping = max(damping / 8, least_damping)
        elif out.cost - cost < 0.25 * promised:
            damping = max(damping, 1e-9) * 3
        out.cost = cost
        memcpy(parameters, trial, size * sizeof(double))


cdef bint invert_normal(const Model* model, Descent* descent, double* covariance) noexcept nogil:
    """(JᵀJ)⁻¹, the covariance for unit noise; zero for held parameters. False if the data leave a parameter open."""
    cdef int i, j, size = model.nonlinear + model.linear
    cdef double* normal = descent.normal
    for i in range(model.nonlinear):
        if model.lower[i] == model.upper[i]:
            for j in range(size):
                normal[max(i, j) * size + min(i, j)] = i == j
    if not factorise(normal, size):
        return False
    for i in range(size):
        for j in range(size):
            covariance[i * size + j] = i == j and not (i < model.nonlinear and model.lower[i] == model.upper[i])
        solve(normal, size, covariance + i * size)
        for j in range(i):
            covariance[i * size + j] = covariance[j * size + i]
    return True
