"""A game or a city without and with its tolls, by place and time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg._model.game import Game
from mdpcg._model.results import Equilibrium
from mdpcg.rideshare import City
from mdpcg.tolling._minimum import MinimumTolls


@dataclass(frozen=True)
class Places:
    """What can be capped: a city's zones with their idle drivers, or a plain game's states."""

    game: Game
    city: City | None
    ids: tuple[int | str, ...]
    names: tuple[str, ...]
    times: tuple[str, ...]

    @classmethod
    def of(cls, model: Game | City) -> Places:
        if isinstance(model, City):
            return cls(model.game, model, model.zones.ids, model.zones.names, model.times)
        states = tuple(range(model.initial.size))
        names = model.state_names or tuple(f"state {state}" for state in states)
        return cls(model, None, states, names, tuple(map(str, range(model.horizon))))

    def describe(self) -> str:
        if self.city is None:
            return (
                f"a mass of {self.game.mass:g} in {len(self.ids)} states, for {len(self.times)} "
                "stages"
            )
        return (
            f"{self.game.mass:,.0f} drivers in {len(self.ids)} zones, for {len(self.times)} "
            f"stages from {self.times[0]}"
        )

    def occupancy(self, equilibrium: Equilibrium) -> Floats:
        return equilibrium.state_mass[:, : len(self.ids)]


@dataclass(frozen=True)
class Comparison:
    """Arrays run over (times, places). Without caps there is no `best`."""

    places: Places
    free: Equilibrium
    caps: Floats | None = None
    best: MinimumTolls | None = None

    @property
    def final(self) -> Equilibrium:
        return self.free if self.best is None else self.best.equilibrium

    @property
    def before(self) -> Floats:
        return self.places.occupancy(self.free)

    @property
    def after(self) -> Floats:
        return self.places.occupancy(self.final)

    @cached_property
    def tolls(self) -> Floats:
        return (
            np.zeros(self.after.shape)
            if self.best is None
            else self.best.tolls.reshape(self.after.shape)
        )

    @property
    def revenue(self) -> float:
        return float(np.sum(self.tolls * self.after))

    @property
    def gains(self) -> tuple[float, float]:
        """What each player gains from the tolls, before and after paying them."""
        saved, players = self.free.social_cost - self.final.social_cost, self.places.game.mass
        return saved / players, (saved - self.revenue) / players

    def busiest(self, count: int) -> list[int]:
        return [int(place) for place in np.argsort(-self.before.max(axis=0), kind="stable")[:count]]


def signed(amount: float, money: str) -> str:
    return f"{'-' if round(amount, 2) < 0 else '+'}{money}{abs(amount):,.2f}"
