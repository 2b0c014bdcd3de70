"""The smallest tolls that enforce a set of limits, when the costs are known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mdpcg import _checks, _core, _sparse
from mdpcg._checks import Floats
from mdpcg._step_log import print_end
from mdpcg._workspace import Callback, Origin, Start, Stop, origin_of
from mdpcg.constraints import Constraints, require_fit
from mdpcg.game import Game
from mdpcg.results import Equilibrium, Status, from_core, warn_if_short
from mdpcg.tolling.conflicts import explain_conflict
from mdpcg.tolling.uniqueness import what_is_unique


@dataclass(frozen=True, eq=False)
class MinimumTolls:
    """Tolls, the equilibrium under them, and their certificate.

    The tolls are right when `gap`, `violation` and `complementarity` are all small, which a
    converged `status` vouches for.

    Attributes:
        tolls: One for each row of the limits, never negative.
        surcharge: What they add to each action's cost: ``A.T @ tolls`` in the flow's shape.
        equilibrium: The flow that meets the limits, and is an equilibrium under the tolls.
        violation: The largest excess ``A @ flow - b``, or 0.
        complementarity: ``tolls @ abs(A @ flow - b)``: what is charged on limits with room left.
        unique_flow: Whether the costs are known to make this the tolled game's only equilibrium.
        unique_usage: Whether all its equilibria are known to have the same ``A @ flow``. If not,
            players may settle on one that breaks the limits.
    """

    tolls: Floats
    surcharge: Floats
    equilibrium: Equilibrium
    violation: float
    complementarity: float
    unique_flow: bool
    unique_usage: bool
    _game: Game
    _limits: Constraints

    @property
    def gap(self) -> float:
        """The equilibrium's gap. It also bounds the potential's excess under the limits."""
        return self.equilibrium.gap

    @property
    def status(self) -> Status:
        """The equilibrium's status, which here covers all three measures."""
        return self.equilibrium.status

    @property
    def reason(self) -> str:
        """Why it failed, in a sweep. Otherwise empty."""
        return self.equilibrium.reason

    def __repr__(self) -> str:
        if self.status == "failed":
            return f"MinimumTolls(status='failed', reason={self.reason!r})"
        caveat = "" if self.unique_usage else "; other equilibria may break the limits"
        return (
            f"MinimumTolls({np.count_nonzero(self.tolls)} of {self.tolls.size} rows tolled, "
            f"norm={np.linalg.norm(self.tolls):.6g}, gap={self.gap:.2g}, "
            f"violation={self.violation:.2g}, status={self.status!r}{caveat})"
        )


def minimum_tolls(
    game: Game,
    limits: Constraints,
    *,
    tol: float = 1e-8,
    epsilon: float = 0.0,
    max_steps: int | None = None,
    threads: int = 1,
    start: Start = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    verbose: bool = False,
) -> MinimumTolls:
    """Find the least tolls under which the players' equilibrium meets the limits.

    They are the multipliers of the limits when the potential is minimised subject to them (Li et
    al., arXiv:1907.08912). Where several would do, the result is the one of least Euclidean norm.

    Args:
        game: The game.
        limits: The limits ``A @ flow.ravel() <= b``.
        tol: The gap and the complementarity may be this share of the costs, as in `solve`, and
            each row's violation this share of its bound.
        epsilon: If positive, an absolute target for the gap and the complementarity.
        max_steps: The most steps; 2,000 by default.
        threads: As in `solve`, and so are `time_limit`, `callback` and `verbose`.
        start: As in `solve`. An earlier result of this function also lends its tolls, if the limits
            have as many rows.

    Raises:
        InfeasibleError: If no flow meets the limits. It names rows that conflict.

    Warns:
        ConvergenceWarning: If it stops early. The three measures are true all the same.

    >>> from mdpcg.costs import Affine
    >>> game = Game([[[1.0], [1.0]]], [1.0], Affine([1.0, 2.0], 0.0), horizon=1)
    >>> minimum_tolls(game, Constraints([[1, 0]], [0.5])).tolls.round(3)
    array([0.5])
    """
    require_fit(limits, game)
    stop = Stop.checked("newton", tol, epsilon, max_steps, threads, time_limit, callback, verbose)
    result = least_tolls(game, limits, stop, start)
    if verbose:
        print_end(result.equilibrium)
    warn_if_short(result.equilibrium, "newton", f" and a violation of {result.violation:.3g}")
    return result


def least_tolls(
    game: Game,
    limits: Constraints,
    stop: Stop,
    start: Start,
    poll: Callable[[], None] | None = None,
) -> MinimumTolls:
    """`minimum_tolls`, without its checks and its warning."""
    equilibrium, tolls, _ = solve_within(game, limits, stop, _origin(game, limits, start), poll)
    if equilibrium is None:
        raise explain_conflict(game, limits, tolls)
    unique_flow, unique_usage = what_is_unique(game, limits, equilibrium)
    excess = limits.A @ equilibrium.flow.ravel() - limits.b
    return MinimumTolls(
        tolls=tolls,
        surcharge=limits._surcharge(tolls).reshape(game.shape),
        equilibrium=equilibrium,
        violation=float(excess.max(initial=0.0)),
        complementarity=float(np.sum(tolls[tolls > 0] * np.abs(excess[tolls > 0]))),
        unique_flow=unique_flow,
        unique_usage=unique_usage,
        _game=game,
        _limits=limits,
    )


def _origin(game: Game, limits: Constraints, start: Start) -> Origin | None:
    origin = origin_of(start, game.shape)
    if origin is None or not isinstance(start, MinimumTolls) or start.tolls.size != len(limits):
        return origin and Origin(origin.shares)
    # A dual point proves that tolls are right, but not that they are the least.
    settled = start.status == "converged" and start._game is game and start._limits is limits
    tolls = np.minimum(start.tolls, _checks.LARGEST_VALUE)
    return Origin(origin.shares, tolls, origin.dual_point if settled else None)


def solve_within(
    game: Game,
    limits: Constraints,
    stop: Stop,
    origin: Origin | None = None,
    poll: Callable[[], None] | None = None,
) -> tuple[Equilibrium | None, Floats, Floats]:
    """The equilibrium, the tolls, and the loads' costs in the dual point that certifies the gap.

    If the limits conflict there is no equilibrium, and the tolls are the weights that prove it.
    """
    solver = _core.Newton(game._core, _sparse.parts(limits.A), limits.b)
    found = from_core(solver.solve(None, game.shape, stop, origin, poll))
    equilibrium = None if str(found.status) == "infeasible" else found
    return equilibrium, solver.tolls(), solver.load_prices()
