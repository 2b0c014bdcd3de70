"""Solve one game under many surcharges."""

import threading
import warnings
from collections.abc import Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed

from numpy.typing import ArrayLike

from mdpcg import _checks
from mdpcg.equilibrium import ConvergenceWarning, Equilibrium, Method, _Stop, _Workspace
from mdpcg.game import Game

_LONGEST_RUN = 64


def solve_many(
    game: Game,
    surcharges: Iterable[ArrayLike | None],
    *,
    threads: int = 1,
    method: Method = "newton",
    tol: float = 1e-8,
    epsilon: float = 0.0,
    max_steps: int | None = None,
) -> list[Equilibrium]:
    """Like `solve` for each surcharge, with the results in order.

    The surcharges are cut into runs of up to 64. Each solve in a run starts from the one before, so
    put similar ones together. Up to `threads` runs go on at once, and the results repeat exactly
    for a given number.

    >>> from mdpcg.costs import Affine
    >>> game = Game([[[1.0], [1.0]]], [1.0], Affine(1.0, 0.0), horizon=1)
    >>> [eq.flow.ravel().round(3) for eq in solve_many(game, [[0, 0], [0.5, 0]], threads=2)]
    [array([0.5, 0.5]), array([0.25, 0.75])]
    """
    _checks.require_type("game", game, Game)
    _checks.require_type("surcharges", surcharges, Iterable)
    threads = _checks.whole_number("threads", threads, 1)
    stop, scenarios = _Stop.checked(method, tol, epsilon, max_steps), list(surcharges)
    count, abandoned = len(scenarios), threading.Event()
    runs = min(count, threads * -(-count // (threads * _LONGEST_RUN)))

    def poll() -> None:
        if abandoned.is_set():
            raise CancelledError

    def solve_run(run: int) -> list[Equilibrium]:
        poll()
        workspace, results = _Workspace.of(game, method), []
        for i in range(run * count // runs, (run + 1) * count // runs):
            poll()
            results.append(workspace.run(scenarios[i], stop, poll=poll, name=f"surcharges[{i}]"))
        return results

    if threads == 1:
        parts = list(map(solve_run, range(runs)))
    else:
        with ThreadPoolExecutor(threads) as pool:
            try:
                futures = [pool.submit(solve_run, run) for run in range(runs)]
                for future in as_completed(futures):
                    future.result()
            finally:
                abandoned.set()
        parts = [future.result() for future in futures]

    results = [result for part in parts for result in part]
    if short := [i for i, result in enumerate(results) if result.status != "converged"]:
        warnings.warn(
            f"{len(short)} of {count} solves stopped short of their tolerance, the first for "
            f"surcharges[{short[0]}]. See their status and gap; raise max_steps or loosen tol.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return results
