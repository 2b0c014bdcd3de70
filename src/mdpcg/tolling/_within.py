"""One call of the core under linear limits."""

from __future__ import annotations

import time
from collections.abc import Callable

from mdpcg import _core
from mdpcg._base import sparse
from mdpcg._base.checks import Floats
from mdpcg._model.constraints import Constraints
from mdpcg._model.game import Game, model_of
from mdpcg._model.results import Equilibrium, from_core
from mdpcg._solve.workspace import Origin, Stop


def solve_within(
    game: Game,
    limits: Constraints,
    stop: Stop,
    shares: Floats | None = None,
    tolls: Floats | None = None,
    poll: Callable[[], None] | None = None,
    dual_point: Floats | None = None,
) -> tuple[Equilibrium | None, Floats, Floats]:
    """The equilibrium, the tolls, and the loads' costs in the dual point that certifies the gap.

    If the limits conflict there is no equilibrium, and the tolls are the weights that prove it.
    """
    started = time.monotonic()
    origin = None if shares is None else Origin(shares, tolls, dual_point)
    solver = _core.Newton(model_of(game).core, sparse.parts(limits.A), limits.b)
    found = from_core(
        solver.solve(None, game.shape, stop.since(started), origin, poll), model_of(game).labels
    )
    equilibrium = None if str(found.status) == "infeasible" else found
    return equilibrium, solver.tolls(), solver.load_prices()
