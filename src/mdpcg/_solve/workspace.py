"""The core's solvers behind checked arguments."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

from numpy.typing import ArrayLike

from mdpcg import _core
from mdpcg._base import checks
from mdpcg._base.checks import Floats, Shape
from mdpcg._model.game import Game, model_of
from mdpcg._model.results import Equilibrium, Progress, dual_point_of, from_core
from mdpcg._solve.described import described, has_passing
from mdpcg._solve.step_log import Step, print_step

Method: TypeAlias = Literal["newton", "frank_wolfe"]
Callback: TypeAlias = Callable[[Progress], object]


class _Tolled(Protocol):
    @property
    def equilibrium(self) -> Equilibrium: ...


Start: TypeAlias = Equilibrium | _Tolled | ArrayLike | None


class Origin(NamedTuple):
    """What a solve sets out from. The core checks whether the dual point proves anything."""

    shares: Floats
    tolls: Floats | None = None
    dual_point: Floats | None = None


COLD = Origin(checks.floats("", []))

_MAX_STEPS = {"newton": 2000, "frank_wolfe": 10_000}
_SOLVERS: dict[str, Callable[..., _core.Method]] = {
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
    callback: Callable[[int, float, float, tuple[Any, ...]], bool] | None = None

    def since(self, started: float) -> Stop:
        """With the time that is left, if the limit ran from this reading of `time.monotonic`."""
        if self.time_limit == math.inf:
            return self
        return self._replace(time_limit=max(self.time_limit - (time.monotonic() - started), 0.0))

    @staticmethod
    def checked(
        method: str,
        tol: float,
        epsilon: float,
        max_steps: int | None,
        threads: int = 1,
        time_limit: float | None = None,
        callback: Callback | None = None,
        verbose: bool = False,
    ) -> Stop:
        try:
            stop = _checked_stop(method, tol, epsilon, max_steps, threads)
        except TypeError:  # also raised for what cannot be hashed
            stop = _checked_stop.__wrapped__(method, tol, epsilon, max_steps, threads)
        if time_limit is not None and time_limit != math.inf:
            rule = "not negative. Give 0 if the time is up, or None for no limit"
            seconds = checks.real_number("time_limit", time_limit, lambda left: left >= 0, rule)
            stop = stop._replace(time_limit=seconds)
        if callback is not None:
            checks.require_callable("callback", callback)
        if callback is not None or verbose:
            stop = stop._replace(callback=functools.partial(_after_step, callback, verbose))
        return stop


def _after_step(
    callback: Callback | None,
    verbose: bool,
    steps: int,
    gap: float,
    violation: float,
    last: tuple[Any, ...],
) -> bool:
    if verbose:
        print_step(steps, Step(*last))
    return callback is not None and checks.is_true(callback(Progress(steps, gap, violation)))


@functools.lru_cache(maxsize=16, typed=True)
def _checked_stop(
    method: str, tol: float, epsilon: float, max_steps: int | None, threads: int
) -> Stop:
    checks.require_choice("method", method, tuple(_MAX_STEPS))
    steps = _MAX_STEPS[method] if max_steps is None else max_steps
    return Stop(
        checks.positive("tol", tol),
        checks.non_negative("epsilon", 0.0 if epsilon is None else epsilon),
        min(checks.whole_number("max_steps", steps, 0), 2**62),
        min(checks.whole_number("threads", threads, 1), 2**62),
    )


def origin_of(start: Start, shape: Shape) -> Origin | None:
    if start is None:
        return None
    result: Any = getattr(start, "equilibrium", start)
    if isinstance(result, Equilibrium) and result.status == "failed":
        return COLD
    shares = checks.like_flow("start", getattr(result, "policy", result), shape)
    checks.require("start", shares, shares >= 0, "a flow cannot be negative")
    return Origin(shares, None, dual_point_of(result))


class Workspace:
    """One of the core's solvers. A copy sets out from the original's last flow."""

    def __init__(
        self, game: Game, method: str, habits: tuple[object, ...] = (), shares: Floats | None = None
    ) -> None:
        self._recipe = game, method, habits
        self._start = None if shares is None else Origin(shares)
        self._method = _SOLVERS[method](model_of(game).core, *habits)
        self._shape, self._labels = game.shape, model_of(game).labels
        self._has_passing = has_passing(game)

    def run(
        self,
        surcharge: ArrayLike | None,
        stop: Stop,
        start: Origin | None = None,
        poll: Callable[[], None] | None = None,
    ) -> Equilibrium:
        """`poll` is called now and then, and may raise to end the solve."""
        shape = self._shape
        extra = None if surcharge is None else checks.for_core("surcharge", surcharge, shape)
        try:
            fields = self._method.solve(extra, shape, stop, start or self._start, poll)
        except ValueError:
            if surcharge is not None:  # name the entry, if that was the fault
                checks.like_flow("surcharge", surcharge, shape)
            raise
        self._start = None
        result = from_core(fields, self._labels)
        return described(self._recipe[0], result, surcharge) if self._has_passing else result

    def __reduce__(self) -> tuple[Any, ...]:
        flow = self._method.last_flow() if self._start is None else self._start.shares
        return Workspace, (*self._recipe, flow if flow.any() else None)
