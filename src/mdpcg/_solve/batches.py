"""Solve one game under many surcharges."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mdpcg import _core
from mdpcg._base import checks
from mdpcg._base.checks import Floats
from mdpcg._model.game import Game, model_of
from mdpcg._model.results import Equilibrium, failure, from_core
from mdpcg._solve.chunks import Failed, Plan, Poll, warn_of_shortfalls
from mdpcg._solve.workspace import Method, Stop, Workspace

_LEAST_BATCH = 3  # fewer scenarios leave too many of the eight lanes idle


def solve_many(
    game: Game,
    surcharges: Iterable[ArrayLike | None],
    *,
    threads: int = 1,
    executor: Executor | None = None,
    chunk_size: int | None = None,
    in_flight: int = 16,
    method: Method = "newton",
    tol: float = 1e-8,
    epsilon: float = 0.0,
    max_steps: int | None = None,
    time_limit: float | None = None,
) -> list[Equilibrium]:
    """Like `solve` for each surcharge, with the results in order.

    The surcharges are cut into chunks. Each solve in a chunk starts from the one before, so put
    similar ones together. A small game whose costs are affine and all rise is solved eight
    scenarios at a time instead, and then their order does not matter.

    On an executor, a scenario that fails, for bad input or a lost worker, gives a result with the
    status ``"failed"`` and a `reason`, and the others go on. Without one, its error is raised.

    Args:
        game: The game.
        surcharges: Any iterable. It is read as chunks are needed.
        threads: How many chunks run at once. With an executor, the threads of each solve instead.
        executor: Any `concurrent.futures` executor, such as Dask's ``client.get_executor()``. It is
            left open.
        chunk_size: By default an even share of at most 64, and at least 4 for an executor. It is 16
            for an iterable without a length. Results repeat exactly for a given size.
        in_flight: The most chunks that the executor holds at once. Give at least twice the number
            of its workers.
        method: As in `solve`, and so are the rest, which apply to each scenario.

    Warns:
        ConvergenceWarning: Once, if any scenario fails or stops early.

    >>> from mdpcg.costs import Affine
    >>> game = Game([[[1.0], [1.0]]], [1.0], Affine(1.0, 0.0), horizon=1)
    >>> [eq.flow.ravel().round(3) for eq in solve_many(game, [[0, 0], [0.5, 0]], threads=2)]
    [array([0.5, 0.5]), array([0.25, 0.75])]
    """
    checks.require_type("game", game, Game)
    checks.require_type("surcharges", surcharges, Iterable)
    plan = Plan(threads, executor, chunk_size, in_flight, strict=executor is None)
    stop = Stop.checked(method, tol, epsilon, max_steps, plan.threads_a_solve, time_limit)

    shape = game.shape
    # The rows of one array need no copies, since nothing changes them as they are read.
    whole = isinstance(surcharges, np.ndarray) and checks.is_sound(
        surcharges, (*surcharges.shape[:1], *shape)
    )

    def check(i: int, surcharge: ArrayLike | None) -> Floats | None:
        if whole or surcharge is None:
            return cast("Floats | None", surcharge)
        if checks.is_sound(surcharge, shape):
            return np.array(surcharge, order="C")
        full = checks.like_flow(f"surcharges[{i}]", surcharge, shape)
        # An axis that only repeats its entries would be written out in a pickle.
        return full[tuple(slice(None if stride else 1) for stride in full.strides)]

    answers = plan.run(game, surcharges, check, partial(_Chunk, method, stop))
    results = [failure(game, *found) if isinstance(found, Failed) else found for found in answers]
    warn_of_shortfalls("surcharges", results)
    return results


class _Chunk:
    """Solves what it can side by side, and each of the others from the last of those."""

    def __init__(
        self, method: str, stop: Stop, game: Game, poll: Poll, surcharges: list[Floats | None]
    ) -> None:
        self._recipe, self._stop, self._poll = (game, method), stop, poll
        self._labels = model_of(game).labels
        self._workspace: Workspace | None = None
        self._ahead: Iterator[tuple[Any, ...] | None] = iter(())
        if (
            method == "newton"
            and len(surcharges) >= _LEAST_BATCH
            and math.prod(game.shape) <= _core.most_batched_slots
        ):
            shape = game.shape
            full = [
                s if s is None or s.shape == shape else np.broadcast_to(s, shape)
                for s in surcharges
            ]
            self._ahead = iter(_core.solve_batch(model_of(game).core, full, shape, stop, poll))

    def __call__(self, surcharge: Floats | None) -> Equilibrium:
        if fields := next(self._ahead, None):
            return from_core(fields, self._labels)
        self._workspace = self._workspace or Workspace(*self._recipe)
        return self._workspace.run(surcharge, self._stop, poll=self._poll)
