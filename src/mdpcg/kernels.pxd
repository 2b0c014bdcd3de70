# cython: language_level=3
"""The kernels and the solver, for other extensions. docs/embedding.md shows their use.

Arrays are flat, in `flow.ravel()` order. Each function means what its Python namesake does, checks
sizes and values, raises as that would, and needs no GIL.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer, PyCapsule_IsValid
from libc.stddef cimport ptrdiff_t


cdef extern from "mdpcg/c_api.h" nogil:
    enum:
        CONVERGED "MDPCG_CONVERGED"
        STEP_LIMIT "MDPCG_STEP_LIMIT"
        STALLED "MDPCG_STALLED"
        INFEASIBLE "MDPCG_INFEASIBLE"
        TIME_LIMIT "MDPCG_TIME_LIMIT"

    ctypedef struct Options "mdpcg_options":
        double tol, epsilon, time_limit
        ptrdiff_t max_steps, threads

    ctypedef struct Result "mdpcg_result":
        int status
        ptrdiff_t iterations
        double gap, potential, social_cost, exploitability
        const double* flow
        const double* policy
        const double* q_values
        const double* state_mass
        const double* values
        const double* tolls

    ctypedef struct Engine "mdpcg_engine":
        Options options
        Result result
        int (*_solve "solve")(Engine*, const double*, ptrdiff_t) except -1 nogil
        int (*_bellman "bellman")(
            Engine*, const double*, ptrdiff_t, double*, ptrdiff_t, double*, ptrdiff_t
        ) except -1 nogil
        int (*_propagate "propagate")(
            Engine*, const double*, ptrdiff_t, double*, ptrdiff_t
        ) except -1 nogil
        int (*_step "frank_wolfe_step")(
            Engine*, const double*, ptrdiff_t, const double*, ptrdiff_t, double*, ptrdiff_t, double*
        ) except -1 nogil


# The pointer lasts as long as the capsule does.
cdef inline Engine* engine_of(object capsule) except NULL:
    if not PyCapsule_IsValid(capsule, "mdpcg.engine"):
        raise TypeError("engine_of needs the result of mdpcg.kernels.engine(game).")
    return <Engine*> PyCapsule_GetPointer(capsule, "mdpcg.engine")


cdef inline ptrdiff_t _size(const double[::1] array) noexcept nogil:
    return 0 if array is None else array.shape[0]


cdef inline double* _start(const double[::1] array) noexcept nogil:
    return <double*> &array[0] if _size(array) else NULL


# Starts from the last answer, and fills `engine.result`. The surcharge may be None.
cdef inline int solve(Engine* engine, const double[::1] surcharge) except -1 nogil:
    return engine._solve(engine, _start(surcharge), _size(surcharge))


cdef inline int bellman(
    Engine* engine, const double[::1] cost, double[::1] q_values, double[::1] values
) except -1 nogil:
    return engine._bellman(
        engine, _start(cost), _size(cost), _start(q_values), _size(q_values),
        _start(values), _size(values),
    )


cdef inline int propagate(
    Engine* engine, const double[::1] policy, double[::1] flow
) except -1 nogil:
    return engine._propagate(engine, _start(policy), _size(policy), _start(flow), _size(flow))


# Returns the exploitability before the step. The surcharge may be None.
cdef inline double frank_wolfe_step(
    Engine* engine, const double[::1] flow, const double[::1] surcharge, double[::1] out
) except? -1 nogil:
    cdef double exploitability = 0
    engine._step(
        engine, _start(flow), _size(flow), _start(surcharge), _size(surcharge),
        _start(out), _size(out), &exploitability,
    )
    return exploitability
