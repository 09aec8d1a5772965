"""The least-squares core, for a model that is written in Python. rtdaq.tracking.inversion.sources is the face."""

import numpy as np

from libc.string cimport memset

include "least_squares.pxi"


cdef class Call:
    cdef object basis, slopes, error
    cdef Py_ssize_t count, nonlinear, linear

    cdef void fill(
        self, function, const double* parameters, Py_ssize_t given, double* columns, Py_ssize_t wanted
    ) noexcept:
        """An exception cannot pass through the core, so the first one waits until the descent is over."""
        cdef const double[:, ::1] found
        memset(columns, 0, wanted * self.count * sizeof(double))
        if self.error is not None:
            return
        try:
            found = function(np.array([parameters[i] for i in range(given)]))
            if found.shape[0] != wanted or found.shape[1] != self.count:
                raise ValueError("the model must give a row for each parameter, with a number for each value")
            memcpy(columns, &found[0, 0], wanted * self.count * sizeof(double))
        except BaseException as error:
            self.error = error


cdef void call_basis(const void* context, const double* parameters, double* columns) noexcept with gil:
    cdef Call call = <Call>context
    call.fill(call.basis, parameters, call.nonlinear, columns, call.linear)


cdef void call_slopes(const void* context, const double* parameters, double* columns) noexcept with gil:
    cdef Call call = <Call>context
    call.fill(call.slopes, parameters, call.nonlinear + call.linear, columns, call.nonlinear)


def minimise(
    basis, slopes, const double[::1] values not None, const double[::1] start not None,
    const double[:, ::1] limits not None, int linear, double tolerance, int iterations,
):
    """Returns (nonlinear and then linear parameters, cost). `limits` has a row of lower bounds and a row of upper ones.

    `basis` is given the nonlinear parameters, and `slopes` all of them. The last call of `slopes` is at the solution,
    and each follows a call of `basis` at the same place.
    """
    cdef int i, size = start.shape[0] + linear
    if not (0 < linear < size <= MAX_PARAMETERS and limits.shape[0] == 2 and limits.shape[1] == start.shape[0]):
        raise ValueError(f"there may be {MAX_PARAMETERS} parameters, and each nonlinear one needs its limits")
    cdef Call call = Call()
    call.basis, call.slopes = basis, slopes
    call.count, call.nonlinear, call.linear = values.shape[0], start.shape[0], linear
    solution = np.append(start, np.zeros(linear))
    cdef double[::1] parameters = solution, memory = np.append(values, np.empty(scratch_size(call.count, size)))
    cdef Data data = Data(call.count, &memory[0], NULL, 0, NULL, 0, NULL, 0, 0)
    cdef Model model
    cdef Descent descent
    model.nonlinear, model.linear, model.context = call.nonlinear, linear, <void*>call
    model.basis, model.slopes = call_basis, call_slopes
    for i in range(call.nonlinear):
        model.lower[i], model.upper[i] = limits[0, i], limits[1, i]
    prepare(&data)
    descend(&model, &data, &parameters[0], tolerance, iterations, &memory[call.count], &descent)
    if call.error is not None:
        raise call.error
    return solution, descent.cost
