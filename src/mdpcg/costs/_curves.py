"""The one form that every cost takes inside a game."""

from __future__ import annotations

import copy
import math
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mdpcg import _core
from mdpcg._base.checks import LEAST_AMOUNT, Floats, Shape
from mdpcg.costs._user import UserCost

_ARRAYS = ("intercept", "scale", "exponent", "unit")


@dataclass(frozen=True, eq=False)
class Curves:
    """``intercept + scale * (amount / unit)**exponent``, with a logarithm for an exponent of 0.

    An exponent of -1 or -3 stands for ``1 - (1 + (amount / unit)**2)**(exponent / 2)``.

    The arrays broadcast to `shape`. Each of `users` adds its cost at the flat positions beside it.
    """

    shape: Shape
    intercept: Floats
    scale: Floats
    exponent: Floats
    unit: Floats
    users: tuple[tuple[slice | NDArray[np.intp], UserCost], ...] = ()

    @classmethod
    def free(cls, shape: Shape) -> Self:
        return cls(shape, np.zeros(()), np.zeros(()), np.ones(()), np.ones(()))

    @classmethod
    def joined(cls, parts: Sequence[Curves], stages: Shape) -> Self:
        """Side by side, within each of the `stages`, which may be ``()``."""

        def join(name: str) -> Floats:
            return np.concatenate([part.full(name).reshape(*stages, -1) for part in parts], axis=-1)

        intercept, scale, exponent, unit = map(join, _ARRAYS)
        places, users, first = np.arange(intercept.size).reshape(intercept.shape), [], 0
        for part in parts:
            width = math.prod(part.shape) // math.prod(stages)
            own = places[..., first : first + width].ravel()
            users += [(own[where], copy.copy(user)) for where, user in part.users]
            first += width
        return cls(intercept.shape, intercept, scale, exponent, unit, tuple(users))

    def lengthened(self, horizon: int) -> Self:
        """With further stages, at which nothing is paid."""
        if horizon == self.shape[0]:
            return self
        shape, free = (
            (horizon, *self.shape[1:]),
            Curves.free((horizon - self.shape[0], *self.shape[1:])),
        )
        intercept, scale, exponent, unit = (
            np.concatenate([self.full(n), free.full(n)]) for n in _ARRAYS
        )
        places = np.arange(math.prod(self.shape))
        users = tuple((places[where], user) for where, user in self.users)
        return type(self)(shape, intercept, scale, exponent, unit, users)

    def full(self, name: str) -> Floats:
        return np.broadcast_to(getattr(self, name), self.shape)

    @property
    def is_affine(self) -> bool:
        return not self.users and bool((self.exponent == 1).all() and (self.unit == 1).all())

    def cost(self, amount: Floats) -> Floats:
        total = np.asarray(self.intercept + self._rise(amount), order="C")
        for where, user, share in self.shares(amount):
            total.reshape(-1)[where] += user.cost(share).ravel()
        return total

    def potential(self, amount: Floats) -> float:
        """The sum of the integrals. No mass pays nothing, even at an infinite intercept."""
        rise = self._rise(amount)
        mean = np.where(self.exponent == 0, rise - self.scale, rise / (abs(self.exponent) + 1))
        if (self.exponent < 0).any():
            ratio = np.maximum(amount, LEAST_AMOUNT) / self.unit
            met = np.where(self.exponent == -1, np.arcsinh(ratio) / ratio, 1 / np.hypot(1, ratio))
            mean = np.where(self.exponent < 0, self.scale * (1 - met), mean)
        mean += np.where((amount > 0) | (self.intercept < np.inf), self.intercept, 0)
        own = sum(user.integral(share).sum() for _, user, share in self.shares(amount))
        return float(np.sum(amount * mean) + own)

    def marginal(self) -> Self:
        """The derivative of ``amount * cost``."""
        return replace(
            self,
            intercept=self.intercept + np.where(self.exponent == 0, self.scale, 0),
            scale=self.scale * (np.maximum(self.exponent, 0) + 1),
            exponent=np.where(self.exponent == -1, -3, self.exponent),
            users=tuple((where, user.marginal()) for where, user in self.users),
        )

    def scalable(self, amount: Floats) -> Floats:
        """The part of each cost that `rescaled` multiplies."""
        amount = amount.reshape(self.shape)
        total = np.array(np.broadcast_to(self._rise(amount), self.shape))
        total -= (self.exponent < 0) * self.scale  # the whole reward of a match
        for where, user, share in self.shares(amount):
            if not user.coupled:
                total.reshape(-1)[where] += user.cost(share).ravel()
        return total

    def slopes(self, amount: Floats) -> Floats:
        """The derivatives of the built-in curves, without the users' costs."""
        if (self.exponent == 1).all():
            return np.array(np.broadcast_to(self.scale / self.unit, self.shape))
        ratio = np.where(self.scale > 0, np.maximum(amount, LEAST_AMOUNT) / self.unit, 1)
        power = self.full("exponent")
        rising = np.where(power == 0, 1, power) * ratio ** (np.maximum(power, 0) - 1)
        matching = -power * ratio * np.hypot(1, ratio) ** (np.minimum(power, 0) - 2)
        return np.asarray(self.scale / self.unit * np.where(power < 0, matching, rising))

    def least_slopes(self, most: float) -> Floats:
        """A lower bound on each slope, for amounts up to `most`."""
        power, starts_flat = np.clip(self.exponent, 0, 1), (self.exponent > 1) | (self.exponent < 0)
        at_most = self.scale * np.where(power == 0, 1, power) * (most / self.unit) ** (power - 1)
        slopes = np.broadcast_to(np.where(starts_flat, 0, at_most / self.unit), self.shape)
        slopes = slopes.copy()
        for where, user in self.users:
            slopes.reshape(-1)[where] += user.strong_convexity
        return slopes

    def rises(self) -> NDArray[np.bool_]:
        """Where the cost is known to rise strictly."""
        return (self.scale > 0) | (self.least_slopes(1) > 0)

    def for_core(self) -> _core.Curves:
        """The result refers to this object only weakly, so its user must keep it alive.

        The collector cannot see into the core. A strong reference there would keep alive for ever
        any object that holds a game whose cost is one of its own methods.
        """
        intercept, scale, exponent, unit = (self.full(name).ravel() for name in _ARRAYS)
        coupled = any(user.coupled for _, user in self.users)
        function = partial(_serve_weakly, weakref.WeakMethod(self._serve)) if self.users else None
        return _core.Curves(intercept, scale, exponent, unit, function, coupled)

    def check(self, room: Floats) -> None:
        for where, user in self.users:
            user.check(room[where].reshape(user.shape))

    def _serve(self, amount: Floats, wanted: Sequence[bool]) -> Floats:
        """The users' costs, slopes and integrals, or zeros for those that are not wanted."""
        parts = np.zeros((3, amount.size))
        for where, user, share in self.shares(amount):
            cost = user.cost(share)
            parts[0, where] = cost.ravel()
            if wanted[1]:
                parts[1, where] = user.slope(share, cost).ravel()
            if wanted[2]:
                parts[2, where] = user.integral(share).ravel()
        return parts

    def shares(self, amount: Floats) -> Iterator[tuple[slice | NDArray[np.intp], UserCost, Floats]]:
        for where, user in self.users:
            yield where, user, np.maximum(amount.ravel()[where], LEAST_AMOUNT).reshape(user.shape)

    def _rise(self, amount: Floats) -> Floats:
        if (self.exponent == 1).all():
            return np.asarray(self.scale * amount / self.unit, order="C")
        ratio = np.where(self.scale > 0, np.maximum(amount, LEAST_AMOUNT) / self.unit, 1)
        exponent = self.full("exponent")
        curve = np.array(np.broadcast_to(ratio, self.shape))
        logs, powers, matching = exponent == 0, (exponent > 0) & (exponent != 1), exponent < 0
        curve[logs] = np.log(curve[logs])
        curve[powers] **= exponent[powers]
        curve[matching] = 1 - np.hypot(1, curve[matching]) ** exponent[matching]
        return np.asarray(self.scale * curve, order="C")


def _serve_weakly(serve: weakref.WeakMethod[Any], *arguments: object) -> Floats:
    if (method := serve()) is None:
        raise RuntimeError("This game is being collected, so its costs can no longer be called.")
    parts: Floats = method(*arguments)
    return parts
