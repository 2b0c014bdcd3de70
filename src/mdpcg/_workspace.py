"""The core's solvers behind checked arguments."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

from numpy.typing import ArrayLike

from mdpcg import _checks, _core
from mdpcg._checks import Floats, Shape
from mdpcg.game import Game
from mdpcg.results import Equilibrium, Progress, from_core

Method: TypeAlias = Literal["newton", "frank_wolfe"]
Callback: TypeAlias = Callable[[Progress], object]


class _Tolled(Protocol):
    @property
    def equilibrium(self) -> Equilibrium: ...


Start: TypeAlias = Equilibrium | _Tolled | ArrayLike | None

COLD = _checks.floats("", [])  # as a start

_MAX_STEPS = {"newton": 2000, "frank_wolfe": 10_000}
_SOLVERS: dict[str, Callable[..., "_core._Method"]] = {
    "newton": _core.Newton,
    "frank_wolfe": _core.FrankWolfe,
    "multiplicative_weights": _core.MultiplicativeWeights,
}


class Stop(NamedTuple):
    """When a solve ends, and the threads that it may use. The core reads these by position."""

    tol: float
    epsilon: float
    max_steps: int
    threads: int
    time_limit: float = math.inf
    callback: Callable[[int, float, float], bool] | None = None

    @staticmethod
    def checked(
        method: str,
        tol: float,
        epsilon: float,
        max_steps: int | None,
        threads: int = 1,
        time_limit: float | None = None,
        callback: Callback | None = None,
    ) -> "Stop":
        try:
            stop = _checked_stop(method, tol, epsilon, max_steps, threads)
        except TypeError:  # also raised for what cannot be hashed
            stop = _checked_stop.__wrapped__(method, tol, epsilon, max_steps, threads)
        if time_limit is not None and time_limit != math.inf:
            rule = "not negative. Give 0 if the time is up, or None for no limit"
            seconds = _checks.real_number("time_limit", time_limit, lambda left: left >= 0, rule)
            stop = stop._replace(time_limit=seconds)
        if callback is not None:
            _checks.require_callable("callback", callback)
            stop = stop._replace(callback=lambda *now: _checks.is_true(callback(Progress(*now))))
        return stop


@functools.lru_cache(maxsize=16, typed=True)
def _checked_stop(
    method: str, tol: float, epsilon: float, max_steps: int | None, threads: int
) -> Stop:
    _checks.require_choice("method", method, tuple(_MAX_STEPS))
    steps = _MAX_STEPS[method] if max_steps is None else max_steps
    return Stop(
        _checks.positive("tol", tol),
        _checks.non_negative("epsilon", 0.0 if epsilon is None else epsilon),
        min(_checks.whole_number("max_steps", steps, 0), 2**62),
        min(_checks.whole_number("threads", threads, 1), 2**62),
    )


def shares_of(start: Start, shape: Shape) -> Floats | None:
    """The policy to set out from."""
    if start is None:
        return None
    result: Any = getattr(start, "equilibrium", start)
    if isinstance(result, Equilibrium) and result.status == "failed":
        return COLD
    shares = _checks.like_flow("start", getattr(result, "policy", result), shape)
    _checks.require("start", shares, shares >= 0, "a flow cannot be negative")
    return shares


class Workspace:
    """One of the core's solvers. A copy sets out from the original's last flow."""

    def __init__(
        self, game: Game, method: str, habits: tuple[object, ...] = (), start: Floats | None = None
    ) -> None:
        self._recipe, self._start = (game, method, habits), start
        self._method = _SOLVERS[method](game._core, *habits)
        self._shape = game.shape

    def run(
        self,
        surcharge: ArrayLike | None,
        stop: Stop,
        start: Floats | None = None,
        poll: Callable[[], None] | None = None,
    ) -> Equilibrium:
        """`poll` is called now and then, and may raise to end the solve."""
        shape = self._shape
        extra = None if surcharge is None else _checks.for_core("surcharge", surcharge, shape)
        try:
            fields = self._method.solve(
                extra, shape, stop, self._start if start is None else start, None, poll
            )
        except ValueError:
            if surcharge is not None:  # name the entry, if that was the fault
                _checks.like_flow("surcharge", surcharge, shape)
            raise
        self._start = None
        return from_core(fields)

    def __reduce__(self) -> tuple[Any, ...]:
        flow = self._method.last_flow() if self._start is None else self._start
        return Workspace, (*self._recipe, flow if flow.any() else None)
