/* What kernels.pxd calls in the compiled package. Other extensions have this layout compiled in,
   so it may only grow, at the end of `mdpcg_engine`. */
#ifndef MDPCG_C_API_H
#define MDPCG_C_API_H

#include <stddef.h>

enum {
    MDPCG_CONVERGED = 0,
    MDPCG_STEP_LIMIT = 1,
    MDPCG_STALLED = 2,
    MDPCG_INFEASIBLE = 4,
    MDPCG_TIME_LIMIT = 5
};

typedef struct {
    double tol, epsilon, time_limit;
    ptrdiff_t max_steps, threads;
} mdpcg_options;

/* The arrays are flat, belong to the engine, and last until its next solve. Before the first they
   are null, and the status is -1. */
typedef struct {
    int status;
    ptrdiff_t iterations;
    double gap, potential, social_cost, exploitability;
    const double *flow, *policy, *q_values, *state_mass, *values, *tolls;
} mdpcg_result;

/* Each array comes with its length. Each function returns 0, or sets a Python exception and
   returns -1. None needs the GIL. */
typedef struct mdpcg_engine mdpcg_engine;
struct mdpcg_engine {
    mdpcg_options options;
    mdpcg_result result;
    int (*solve)(mdpcg_engine*, const double* surcharge, ptrdiff_t);
    int (*bellman)(mdpcg_engine*, const double* cost, ptrdiff_t, double* q_values, ptrdiff_t,
                   double* values, ptrdiff_t);
    int (*propagate)(mdpcg_engine*, const double* policy, ptrdiff_t, double* flow, ptrdiff_t);
    int (*frank_wolfe_step)(mdpcg_engine*, const double* flow, ptrdiff_t, const double* surcharge,
                            ptrdiff_t, double* next, ptrdiff_t, double* exploitability);
};

#endif
