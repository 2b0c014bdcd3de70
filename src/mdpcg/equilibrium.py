"""Find where the players end up."""

import functools
import math
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mdpcg import _checks, _core
from mdpcg._checks import Floats
from mdpcg.game import Game

Method: TypeAlias = Literal["newton", "frank_wolfe"]
Status: TypeAlias = Literal["converged", "step_limit", "stalled"]

_METHODS: dict[str, tuple[type[_core.Newton | _core.FrankWolfe], int]] = {
    "newton": (_core.Newton, 2000),
    "frank_wolfe": (_core.FrankWolfe, 10_000),
}


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped short of its tolerance. Its result says how far."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A flow that conserves mass, and the proof of how near to equilibrium it is.

    Attributes:
        flow: The mass that takes each action at each stage.
        policy: The share of a state's mass that takes each action. Where there is no mass, an even
            split over the best actions.
        state_mass: The mass in each state, of shape ``(horizon, states)``.
        values: The least expected cost from each stage and state on, surcharge included.
        q_values: The same after taking each action. Infinite for an action that is forbidden, or
            that may lead to a state with no allowed action.
        potential: The sum of the costs' integrals, without the surcharge.
        social_cost: The total cost of all players, without the surcharge.
        gap: A certified bound on how far the potential, surcharge included, is above its minimum.
        exploitability: What all players together would save if each switched to a best response
            and the costs stayed as they are.
        status: ``"converged"``; ``"step_limit"`` if `max_steps` ran out; or ``"stalled"`` if
            rounding allowed no more progress.
        iterations: The Newton or Frank-Wolfe steps taken.
        inner_iterations: The conjugate-gradient steps within the Newton steps.
    """

    flow: Floats = field(repr=False)
    policy: Floats = field(repr=False)
    state_mass: Floats = field(repr=False)
    values: Floats = field(repr=False)
    q_values: Floats = field(repr=False)
    potential: float
    social_cost: float = field(repr=False)
    gap: float
    exploitability: float = field(repr=False)
    status: Status
    iterations: int
    inner_iterations: int = field(repr=False)


_FIELDS = tuple(entry.name for entry in fields(Equilibrium))


def _equilibrium(values: tuple[object, ...]) -> Equilibrium:
    """A frozen class's own constructor takes longer than a tiny solve does."""
    result = object.__new__(Equilibrium)
    result.__dict__.update(zip(_FIELDS, values))  # noqa: B905
    return result


class _Stop(NamedTuple):
    """When a solve ends, and the threads that it may use."""

    tol: float
    epsilon: float
    max_steps: int
    threads: int

    @staticmethod
    def checked(
        method: str, tol: float, epsilon: float, max_steps: int | None, threads: int = 1
    ) -> "_Stop":
        try:
            return _checked_stop(method, tol, epsilon, max_steps, threads)
        except TypeError:  # also raised for what cannot be hashed
            return _checked_stop.__wrapped__(method, tol, epsilon, max_steps, threads)


@functools.lru_cache(maxsize=16, typed=True)
def _checked_stop(
    method: str, tol: float, epsilon: float, max_steps: int | None, threads: int
) -> _Stop:
    _checks.require_choice("method", method, tuple(_METHODS))
    steps = _METHODS[method][1] if max_steps is None else max_steps
    return _Stop(
        _checks.positive("tol", tol),
        _checks.non_negative("epsilon", 0.0 if epsilon is None else epsilon),
        min(_checks.whole_number("max_steps", steps, 0), 2**62),
        min(_checks.whole_number("threads", threads, 1), 2**62),
    )


class _Workspace:
    """One of the core's solvers, which only one thread at a time may enter."""

    def __init__(self, game: Game, method: "_core._Method") -> None:
        self._shape, self._method, self._in_use = game.shape, method, threading.Lock()
        self._exact = (game.shape, (math.prod(game.shape),))

    @classmethod
    def of(cls, game: Game, method: str) -> "_Workspace":
        return cls(game, _METHODS[method][0](game._core))

    def run(
        self,
        surcharge: ArrayLike | None,
        stop: _Stop,
        *,
        cold: bool = False,
        poll: Callable[[], None] | None = None,
        name: str = "surcharge",
    ) -> Equilibrium:
        """`poll` is called now and then, and may raise to end the solve."""
        shape, extra = self._shape, None
        if (
            type(surcharge) is np.ndarray
            and surcharge.shape in self._exact
            and surcharge.dtype.char == "d"
        ):
            extra = surcharge  # the core checks its values
        elif surcharge is not None:
            extra = _checks.like_flow(name, surcharge, shape)
        if not self._in_use.acquire(blocking=False):
            raise RuntimeError("This solver is in use. Give each thread one of its own.")
        try:
            if cold:
                self._method.reset()
            return _equilibrium(self._method.solve(extra, shape, *stop, poll))
        except ValueError:
            if extra is not None:
                _checks.like_flow(name, extra, shape)  # names the entry, if that was the fault
            raise
        finally:
            self._in_use.release()


def _warn_if_short(result: Equilibrium, method: str, more: str = "") -> None:
    """Warn on behalf of the caller's caller."""
    if result.status == "converged":
        return
    if result.status == "stalled":
        cure = "Rounding allows no more progress: loosen the tolerance."
    elif method == "frank_wolfe":
        cure = "Frank-Wolfe is slow near the end: loosen the tolerance, or use method='newton'."
    else:
        cure = "Raise max_steps, or loosen the tolerance."
    warnings.warn(
        f"The solve stopped after {result.iterations} steps with a gap of {result.gap:.3g}{more}, "
        f"short of its tolerance. {cure}",
        ConvergenceWarning,
        stacklevel=3,
    )


class Solver:
    """Solves one game many times, keeping its workspace and starting from its last answer.

    One thread at a time may use a solver. Give each thread its own; they can share the game.

    >>> from mdpcg.costs import Affine
    >>> solver = Solver(Game([[[1.0], [1.0]]], [1.0], Affine(1.0, 0.0), horizon=1))
    >>> solver.solve(surcharge=[0.5, 0.0]).flow.round(3)
    array([[[0.25, 0.75]]])
    """

    def __init__(self, game: Game) -> None:
        _checks.require_type("game", game, Game)
        self._game = game
        self._workspaces: dict[str, _Workspace] = {}

    def solve(
        self,
        *,
        surcharge: ArrayLike | None = None,
        method: Method = "newton",
        tol: float = 1e-8,
        epsilon: float = 0.0,
        max_steps: int | None = None,
        threads: int = 1,
    ) -> Equilibrium:
        """Like `mdpcg.solve`, from the last answer of the same method."""
        result = self._run(
            surcharge, method, _Stop.checked(method, tol, epsilon, max_steps, threads)
        )
        _warn_if_short(result, method)
        return result

    def _run(self, surcharge: ArrayLike | None, method: str, stop: _Stop) -> Equilibrium:
        if method not in self._workspaces:
            self._workspaces[method] = _Workspace.of(self._game, method)
        return self._workspaces[method].run(surcharge, stop)


def solve(
    game: Game,
    *,
    surcharge: ArrayLike | None = None,
    method: Method = "newton",
    tol: float = 1e-8,
    epsilon: float = 0.0,
    max_steps: int | None = None,
    threads: int = 1,
) -> Equilibrium:
    """Find the game's Wardrop equilibrium: the flow in which no player gains by switching.

    It is the flow of least potential (Calderone and Sastry, "Markov decision process routing
    games", 2017).

    Args:
        game: The game.
        surcharge: Added to the costs. It has the flow's shape, is flat in ``flow.ravel()`` order
            as ``limits.A.T @ tolls`` is, or broadcasts to the flow's shape.
        method: ``"newton"`` is fast and accurate. ``"frank_wolfe"`` is a model of players who
            learn, and suits a `tol` of about 1e-3.
        tol: Stop when `gap` is at most this share of the total absolute cost,
            ``sum(flow * (abs(intercept + surcharge) + slope * flow))`` for affine costs.
        epsilon: If positive, stop when `gap` is at most this, in place of `tol`.
        max_steps: The default is 2,000 Newton steps, or 10,000 Frank-Wolfe steps.
        threads: The most threads to use, each with at least 2,048 pairs of a stage. Results repeat
            exactly for a given number.

    Warns:
        ConvergenceWarning: If it stops early. The flow still conserves mass, and `gap` holds.

    >>> from mdpcg.costs import Affine
    >>> left_or_right = Game([[[1.0], [1.0]]], [1.0], Affine([1.0, 2.0], 0.0), horizon=1)
    >>> solve(left_or_right).flow.round(3)
    array([[[0.667, 0.333]]])
    """
    result = Solver(game)._run(
        surcharge, method, _Stop.checked(method, tol, epsilon, max_steps, threads)
    )
    _warn_if_short(result, method)
    return result
