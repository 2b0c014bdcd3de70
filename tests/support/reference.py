"""Answers from Clarabel, which shares nothing with the solvers under test."""

import clarabel
import numpy as np
import scipy.sparse as sp


class UnsolvedError(Exception):
    """Clarabel did not reach its tolerance, so its answer proves nothing."""


def solve_qp(hessian, linear, equal, right, below, bound):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    cones = [clarabel.ZeroConeT(right.size), clarabel.NonnegativeConeT(bound.size)]
    matrix = sp.csc_matrix(sp.vstack([equal, below]))
    problem = (sp.csc_matrix(hessian), linear, matrix, np.concatenate([right, bound]), cones)
    for regularisation in (1e-8, 1e-11, 1e-13, 1e-15):
        settings.static_regularization_constant = regularisation
        solution = clarabel.DefaultSolver(*problem, settings).solve()
        if solution.status == clarabel.SolverStatus.Solved:
            return solution
    raise UnsolvedError(solution.status)


def optimal_flow(case, limits=None, surcharge=0.0):
    """Solved on unit mass and costs near 1, without the forbidden actions."""
    allowed = np.flatnonzero(np.isfinite(case.intercept))
    slope = case.slope.ravel()[allowed] * case.mass
    linear = (case.intercept + surcharge).ravel()[allowed]
    unit = np.median(slope) / len(case.initial) + np.median(np.abs(linear))
    equal, right = case.conservation()
    below, bound = -sp.eye(allowed.size), np.zeros(allowed.size)
    if limits is not None:
        below = sp.vstack([below, limits.A[:, allowed]])
        bound = np.concatenate([bound, limits.b / case.mass])
    solution = solve_qp(
        sp.diags(slope / unit), linear / unit, equal[:, allowed], right / case.mass, below, bound
    )
    flow = np.zeros(case.slope.size)
    flow[allowed] = np.array(solution.x) * case.mass
    return flow.reshape(case.slope.shape)


def least_tolls(case, limits, flow):
    """The least-norm tolls for which `flow`, with every action in use, is an equilibrium."""
    binding = np.flatnonzero(limits.b - limits.A @ flow.ravel() < 1e-7 * case.mass)
    # Values absorb any costs in the row space of conservation, so match costs outside it.
    matrix = case.conservation()[0].toarray()
    outside = np.linalg.svd(matrix)[2][len(matrix) :]
    left, scales, rows = np.linalg.svd(outside @ limits.A[binding].T.toarray(), full_matrices=False)
    rank = np.count_nonzero(scales > 1e-9)
    costs = (case.slope * flow + case.intercept).ravel()
    right = -(left.T @ outside @ costs)[:rank] / scales[:rank]
    eye, zeros = sp.eye(binding.size), np.zeros(binding.size)
    tolls = np.zeros(len(limits))
    tolls[binding] = solve_qp(eye, zeros, sp.csr_array(rows[:rank]), right, -eye, zeros + 1e-8).x
    return tolls
