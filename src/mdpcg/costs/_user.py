"""Costs that the user's own functions compute, and the checks on what those return."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mdpcg._base import checks
from mdpcg._base.checks import LEAST_AMOUNT, Floats, Shape
from mdpcg.costs import _curvature

Function: TypeAlias = Callable[[Floats], ArrayLike]

_STEP = 1e-5  # of a finite difference, relative to the amount
_NARROW = 1e-4  # the relative width of an interval over which an integral is checked
_SHARES = (1e-9, 1e-6, 1e-4, 1e-3, 0.01, 0.03, *np.linspace(0.1, 1, 10))


@dataclass(frozen=True, eq=False)
class Times:
    """A function times an array. Unlike a closure, it can be pickled."""

    factor: Floats
    function: Function

    def __call__(self, amount: Floats) -> Floats:
        return np.asarray(self.factor * np.asarray(self.function(amount)))


class UserCost:
    """One cost's functions on arrays of one shape. `label` names that cost in messages."""

    coupled = False
    strong_convexity = 0.0
    _roles = ("function", "integral")

    def __init__(self, function: Function, integral: Function, label: str, shape: Shape) -> None:
        self._function, self._integral = function, integral
        self.label, self.shape = label, shape
        self._is_marginal = False
        # What rounding may do to the costs and integrals. Nothing counts as a fault until `check`.
        self._cost_noise = self._integral_noise = np.asarray(np.inf)

    def marginal(self) -> Self:
        """What one more player adds to the cost of all."""
        twin = copy.copy(self)
        twin.strong_convexity = 0.0
        twin._is_marginal = True
        return twin

    def times(self, factor: Floats) -> UserCost:
        functions = Times(factor, self._function), Times(factor, self._integral)
        return UserCost(*functions, self.label, self.shape)

    def cost(self, amount: Floats) -> Floats:
        if not self._is_marginal:
            return self._own_cost(amount)
        above, below = (self._own_cost(amount * (1 + step)) for step in (_STEP, -_STEP))
        return self._own_cost(amount) + (above - below) / (2 * _STEP)

    def slope(self, amount: Floats, cost: Floats) -> Floats:
        before = amount * (1 - _STEP)
        earlier = self.cost(before)
        self._require_rise(before, earlier, amount, cost)
        return np.maximum(cost - earlier, 0) / (amount - before)

    def integral(self, amount: Floats) -> Floats:
        """From zero. It is checked against the cost just below `amount`."""
        near, far = (self._sample(amount * share) for share in (1 - _NARROW, 1))
        self._compare(near, far)
        return far[2] - self._at_zero()

    def check(self, room: Floats) -> None:
        """Sample the amounts from 0 to `room`."""
        full = self._sample(np.maximum(room, LEAST_AMOUNT))
        self._cost_noise = 1e-12 * np.abs(full[1]) + 1e-15
        self._integral_noise = 1e-8 * np.abs(full[2] - self._at_zero()) + 1e-12 * (
            np.abs(full[2]) + (1 + np.abs(full[1])) * np.maximum(room, 1)
        )
        last = None
        for amount in self._trial_amounts(full[0]):
            point = self._sample(np.maximum(amount, LEAST_AMOUNT))
            if last is not None:
                self._compare(point, last)
            last = point

    def _trial_amounts(self, room: Floats) -> Iterator[Floats]:
        return (room * (share * near) for share in _SHARES[::-1] for near in (1, 1 - _NARROW))

    def _at_zero(self) -> Floats:
        return self._antiderivative(np.full(self.shape, LEAST_AMOUNT))

    def _sample(self, amount: Floats) -> tuple[Floats, Floats, Floats]:
        return amount, self.cost(amount), self._antiderivative(amount)

    def _own_cost(self, amount: Floats) -> Floats:
        return self._call(0, amount, self.shape)

    def _antiderivative(self, amount: Floats) -> Floats:
        if self._is_marginal:
            return amount * self._own_cost(amount)
        return self._call(1, amount, self.shape)

    def _call(self, which: int, amount: Floats, shape: Shape) -> Floats:
        name = f"{self.label}'s {self._roles[which]}"
        returned = (self._function, self._integral)[which](amount.copy())
        result = checks.numeric(f"What {name} returns", returned)
        if result.dtype.kind == "f" and result.itemsize < 8:
            raise TypeError(f"{name} returned {result.dtype}, but must compute in float64.")
        result = result.astype(np.float64)
        if result.shape != shape and result.ndim > 0:
            raise ValueError(
                f"{name} returned shape {result.shape} for amounts of shape {amount.shape}, but "
                f"must return {'that shape' if shape else 'one number'}."
            )
        finite = np.isfinite(result)
        if not finite.all():
            index = checks.first(~finite)
            at = f" at entry {list(index)}, for an amount of {amount[index]:g}" if index else ""
            raise ValueError(
                f"{name} returned {result[index]:g}{at}, but must be finite for every positive "
                "amount up to a bound on what could gather. Continue it past a pole by a tangent."
            )
        return np.broadcast_to(result, shape)

    def _blame_total_cost(self) -> None:
        """The cost itself has passed its checks, so a marginal one fails for this reason."""
        if self._is_marginal:
            raise ValueError(
                f"Under {self.label} the total cost, amount times cost, is not smooth and convex, "
                "so its least value cannot be certified. Round the cost's corners."
            )

    def _require_rise(self, low: Floats, at_low: Floats, high: Floats, at_high: Floats) -> None:
        falls = at_low - at_high > 1e-9 * np.abs(at_low) + self._cost_noise
        if falls.any():
            self._blame_total_cost()
            index = checks.first(falls)
            raise ValueError(
                f"{self.label} falls from {at_low[index]:.9g} to {at_high[index]:.9g} at entry "
                f"{list(index)}, as the amount grows from {low[index]:.9g} to {high[index]:.9g}, "
                "but costs must not fall with crowding. If these are rewards, negate them."
            )

    def _compare(self, start: tuple[Floats, ...], end: tuple[Floats, ...]) -> None:
        """A rising cost's mean over an interval lies between its values at the ends."""
        (low, at_low, before), (high, at_high, after) = start, end
        self._require_rise(low, at_low, high, at_high)
        least, most = at_low * (high - low), at_high * (high - low)
        wrong = self._outside(after - before, least, most, np.abs(before))
        if wrong.any():
            self._blame_total_cost()
            index = checks.first(wrong)
            raise ValueError(
                f"{self.label} disagrees with its integral at entry {list(index)}: near an amount "
                f"of {high[index]:.6g} the function gives {at_high[index]:.6g}, but the integral "
                f"rises at a rate of {(after - before)[index] / (high - low)[index]:.6g}. The "
                "function must be the integral's derivative."
            )

    def _outside(
        self, rise: Floats, least: Floats, most: Floats, size: Floats
    ) -> NDArray[np.bool_]:
        slack = self._integral_noise + 1e-12 * size + 1e-8 * (np.abs(least) + np.abs(most))
        return np.asarray((rise < least - slack) | (rise > most + slack))


class UserPotential(UserCost):
    """The gradient of one convex function of all the amounts."""

    coupled = True
    _roles = ("gradient", "value")

    def slope(self, amount: Floats, cost: Floats) -> Floats:
        """The size of the Hessian's products with a few fixed vectors of signs."""
        step = _STEP * max(float(amount.mean()), 1e-30)
        whole = self.cost(amount + step) - cost
        largest = np.abs(whole)
        for marked in np.random.default_rng(0).random((3, *self.shape)) < 0.5:
            signed = 2 * (self.cost(amount + step * marked) - cost) - whole
            largest = np.maximum(largest, np.abs(signed))
        return np.asarray(largest / step)

    def integral(self, amount: Floats) -> Floats:
        """The value, in the first entry."""
        shares = np.zeros(self.shape)
        shares.flat[0] = super().integral(amount)
        return shares

    def check(self, room: Floats) -> None:
        """Also search for a line along which the potential bends down."""
        super().check(room)
        # A convex potential's total cost need not be convex. Its optimum is then a local one.
        if self._is_marginal:
            return
        if (bend := _curvature.find_bend(self.cost, room, self._cost_noise)) is not None:
            raise self._not_convex(f"drops by {bend.fall:.3g}, most at entry {list(bend.entry)}")

    def _not_convex(self, change: str) -> ValueError:
        return ValueError(
            f"{self.label} falls: along a line between two flows its slope {change}, so it is not "
            "convex. A potential must be convex, also on flows that do not conserve mass. Weaken "
            "the coupling between entries, or add a multiple of sum(y**2) that outweighs it. If "
            "these are rewards, negate them."
        )

    def _trial_amounts(self, room: Floats) -> Iterator[Floats]:
        rng = np.random.default_rng(0)
        for share in (1e-3, 0.1, 1):
            amount = share * room * rng.random(self.shape)
            yield amount
            yield amount * (1 - _NARROW * rng.random(self.shape))

    def _at_zero(self) -> Floats:
        return np.zeros(())

    def _antiderivative(self, amount: Floats) -> Floats:
        if self._is_marginal:
            return np.asarray(np.vdot(amount, self._own_cost(amount)))
        return self._call(1, amount, ())

    def _compare(self, start: tuple[Floats, ...], end: tuple[Floats, ...]) -> None:
        (low, at_low, before), (high, at_high, after) = start, end
        least, most = (np.asarray(np.vdot(cost, high - low)) for cost in (at_low, at_high))
        noise = np.vdot(self._cost_noise + 1e-9 * np.abs(at_low), np.abs(high - low))
        if least > most + noise:
            self._blame_total_cost()
            raise self._not_convex(f"goes from {least:.9g} to {most:.9g}")
        if self._outside(after - before, least - noise, most + noise, np.abs(before)).all():
            raise ValueError(
                f"{self.label} disagrees with its value: between two flows the value changes by "
                f"{after - before:.6g}, but the gradient allows only {least:.6g} to {most:.6g}. "
                "The gradient must be that of the value."
            )
        curvature = self.strong_convexity * np.vdot(high - low, high - low)
        if most - least < curvature * (1 - 1e-6) - noise:
            raise ValueError(
                f"{self.label} has a curvature of only "
                f"{self.strong_convexity * (most - least) / curvature:.6g} between two flows, but "
                f"its strong_convexity is {self.strong_convexity:g}. Give a lower bound, or 0."
            )
