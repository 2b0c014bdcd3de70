# cython: language_level=3
"""Loops that call mdpcg's solver and kernels, and never take the GIL."""

import numpy as np

import mdpcg

from mdpcg.kernels cimport CONVERGED, Engine, bellman, engine_of, frank_wolfe_step, propagate, solve


def usage_by_toll(game, const double[::1] row, const double[::1] tolls):
    """The equilibrium's `row @ flow.ravel()` under each toll on that row."""
    owner = mdpcg.kernels.engine(game)
    cdef Engine* engine = engine_of(owner)  # valid while `owner` lives
    cdef double[::1] surcharge = np.empty(row.shape[0]), usage = np.zeros(tolls.shape[0])
    cdef Py_ssize_t i, j
    engine.options.tol = 1e-10
    with nogil:
        for i in range(tolls.shape[0]):
            for j in range(row.shape[0]):
                surcharge[j] = tolls[i] * row[j]
            solve(engine, surcharge)  # warm, from the second time on
            if engine.result.status != CONVERGED:
                raise RuntimeError("A solve stopped early.")
            for j in range(row.shape[0]):
                usage[i] += row[j] * engine.result.flow[j]
    return np.asarray(usage)


def learn(game, int days):
    """The flow after so many days on which some of the players switch to the best response."""
    owner = mdpcg.kernels.engine(game)
    cdef Engine* engine = engine_of(owner)
    cdef double[::1] flow = np.ones(game.shape).ravel()
    cdef int day
    with nogil:
        propagate(engine, flow, flow)
        for day in range(days):
            frank_wolfe_step(engine, flow, None, flow)
    return np.reshape(flow, game.shape)


def least_costs(game, const double[::1] cost):
    """What a lone player must expect to pay from each stage and state on."""
    owner = mdpcg.kernels.engine(game)
    cdef Engine* engine = engine_of(owner)
    cdef double[::1] q_values = np.empty(game.shape).ravel()
    cdef double[::1] values = np.empty(game.horizon * game.initial.size)
    with nogil:
        bellman(engine, cost, q_values, values)
    return np.reshape(values, (game.horizon, -1))
