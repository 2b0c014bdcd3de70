"""Who plays a game: how many, when they enter and leave, and how sharply they choose."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mdpcg._base import checks
from mdpcg._base.checks import Floats
from mdpcg._model.labels import in_order


@dataclass(frozen=True, eq=False)
class Players:
    initial: Floats
    arrivals: Floats | None = None  # by stage and state, once `for_horizon` has been called
    temperature: float | Floats = 0.0  # by state, for classes whose own differ
    discount: float | None = None  # of a stationary game
    populations: NDArray[np.int32] | None = None  # by state, for stationary classes

    @classmethod
    def checked(
        cls,
        initial: ArrayLike,
        arrivals: ArrayLike | None,
        temperature: float,
        discount: float | None,
        state_names: tuple[str, ...] | None,
    ) -> Self:
        mass = checks.floats("initial", in_order("initial", initial, state_names))
        if mass.ndim != 1:
            raise ValueError(
                f"initial has shape {mass.shape}, but must hold one mass for each state."
            )
        checks.require_non_negative("initial", mass, "mass")
        later = None if arrivals is None else checks.floats("arrivals", arrivals)
        if later is not None:
            checks.require_non_negative("arrivals", later, "mass")
        if discount is not None:
            rule = "lie in (0, 1]. It is the share of the players who stay for another step"
            discount = checks.real_number("discount", discount, lambda share: 0 < share <= 1, rule)
            if later is not None:
                raise ValueError(
                    "A stationary game cannot have arrivals, since it has no stages. Its players "
                    "enter through initial, at the rate that the discount sets."
                )
        rule = f"lie from 0 to {checks.LARGEST_VALUE:g}. It cannot be negative"
        noise = checks.real_number(
            "temperature", temperature, lambda t: 0 <= t <= checks.LARGEST_VALUE, rule
        )
        return cls(mass, later, noise, discount)

    def for_horizon(self, horizon: int) -> Self:
        players = self
        if self.arrivals is not None:
            shape = (horizon, self.initial.size)
            full = checks.broadcast("arrivals", self.arrivals, shape, "(horizon, states)")
            players = replace(self, arrivals=full)
        if players.mass < 1 / checks.LARGEST_VALUE:
            raise ValueError(
                f"initial sums to {players.mass:g}, but a game needs players: the total mass must "
                f"be at least {1 / checks.LARGEST_VALUE:g}."
            )
        return players

    @property
    def mass(self) -> float:
        return float(self.initial.sum() + (0 if self.arrivals is None else self.arrivals.sum()))

    @property
    def temperatures(self) -> Floats:
        """By state."""
        return np.broadcast_to(self.temperature, self.initial.shape)

    @property
    def population_of(self) -> NDArray[np.int32]:
        """By state: which set of players it belongs to, each with a mass of its own."""
        alone = np.zeros(self.initial.size, np.int32)
        return alone if self.populations is None else self.populations

    def entering(self, stage: int) -> Floats:
        """The mass that comes from outside at a stage, in a game with a horizon."""
        later = np.zeros(self.initial.size) if self.arrivals is None else self.arrivals[stage]
        return later + self.initial if stage == 0 else later

    def move_like(self, other: Players) -> bool:
        """Whether the two can share a network."""
        pairs = ((self.initial, other.initial), (self.arrivals, other.arrivals))
        return self.discount == other.discount and all(
            mine is theirs
            or (mine is not None and theirs is not None and np.array_equal(mine, theirs))
            for mine, theirs in pairs
        )
