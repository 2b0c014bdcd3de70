"""General QP solvers on a benchmark problem. Each returns the flat flow."""

from dataclasses import dataclass
from functools import partial

import clarabel
import numpy as np
import osqp
import piqp
import scipy.sparse as sp


@dataclass(frozen=True)
class Program:
    """Minimise x'Hx / 2 + c'x, with `equal @ x == supply`, `capped @ x <= caps` and x >= 0."""

    hessian: sp.csc_matrix
    linear: np.ndarray
    equal: sp.csc_matrix
    supply: np.ndarray
    capped: sp.csc_matrix
    caps: np.ndarray

    @classmethod
    def of(cls, problem, with_caps):
        horizon, pairs = problem.slope.shape
        count = problem.initial.size
        leaving = sp.csr_matrix((np.ones(pairs), (problem.states, np.arange(pairs))))
        mass = sp.block_diag([leaving] * horizon, format="csr")
        arriving = sp.block_diag([stage.T for stage in problem.stages()])
        arriving = sp.bmat([[None, sp.csr_matrix((count, pairs))], [arriving, None]])
        rows = (problem.capped_stages[:, None] * count + problem.capped_states).ravel()
        rows = rows if with_caps else rows[:0]
        return cls(
            sp.diags(problem.slope.ravel(), format="csc"),
            problem.intercept.ravel().copy(),
            sp.csc_matrix(mass - arriving),
            np.concatenate([problem.initial, np.zeros((horizon - 1) * count)]),
            sp.csc_matrix(mass[rows]),
            np.full(rows.size, float(problem.cap)),
        )


def run_piqp(qp, tol, *, kkt):
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = tol
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tol
    settings.kkt_solver = getattr(piqp.KKTSolver, kkt)
    caps = {"G": qp.capped, "h_u": qp.caps} if qp.caps.size else {}
    solver.setup(qp.hessian, qp.linear, qp.equal, qp.supply, x_l=np.zeros(qp.linear.size), **caps)
    solver.solve()
    return np.array(solver.result.x)


def run_clarabel(qp, tol, *, backend, refine):
    size = qp.linear.size
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.iterative_refinement_enable = refine
    settings.direct_solve_method = backend
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    matrix = sp.vstack([qp.equal, qp.capped, -sp.eye(size)], format="csc")
    right = np.concatenate([qp.supply, qp.caps, np.zeros(size)])
    cones = [clarabel.ZeroConeT(qp.supply.size), clarabel.NonnegativeConeT(qp.caps.size + size)]
    solver = clarabel.DefaultSolver(qp.hessian, qp.linear, matrix, right, cones, settings)
    return np.array(solver.solve().x)


def run_osqp(qp, tol, **settings):
    size = qp.linear.size
    solver = osqp.OSQP()
    solver.setup(
        qp.hessian,
        qp.linear,
        sp.vstack([qp.equal, qp.capped, sp.eye(size)], format="csc"),
        np.concatenate([qp.supply, np.full(qp.caps.size, -np.inf), np.zeros(size)]),
        np.concatenate([qp.supply, qp.caps, np.full(size, np.inf)]),
        eps_abs=tol,
        eps_rel=tol,
        max_iter=1_000_000,
        verbose=False,
        check_termination=5,
        **settings,
    )
    return solver.solve(raise_error=False).x


# Each peer's tolerances, and its settings. The first is the best found, to within the noise, where
# that peer comes near the fastest. `compare.py --search` tries them all.
PEERS = {
    "Clarabel": (
        (1e-6, 1e-7, 1e-8, 1e-9),
        [
            partial(run_clarabel, backend=backend, refine=refine)
            for refine in (False, True)
            for backend in ("faer", "qdldl")
        ],
    ),
    "PIQP": (
        (1e-6, 1e-7, 1e-8, 1e-9),
        [
            partial(run_piqp, kkt=f"sparse_{kkt}")
            for kkt in ("ldlt", "ldlt_ineq_cond", "ldlt_cond", "multistage")
        ],
    ),
    "OSQP": (
        (1e-5, 1e-6, 1e-7, 1e-8),
        [
            *(partial(run_osqp, rho=rho, adaptive_rho=0) for rho in (1, 3, 0.3)),
            partial(run_osqp, rho=3, adaptive_rho=0, scaling=0),
            run_osqp,
            partial(run_osqp, polishing=True),
        ],
    ),
}
