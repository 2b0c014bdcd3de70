"""The numbers of the ride-share model."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from mdpcg._base import checks
from mdpcg._base.checks import Floats

_POSITIVE = {"drivers", "stage_minutes", "miles_per_hour", "miles_per_gallon", "miles_within_zone"}
_POSITIVE |= {"demand_factor", "duration_spread"}
_ANY_SIGN = {"duration_intercept", "duration_exponent"}
_SHARES = {"deviation", "least_level_share"}
_LONGEST_CURRENCY = 12


class _UsualInt(int):
    """A default that the matching model may replace with what the data says."""


class _UsualFloat(float):
    """Likewise."""


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """Distance is in miles, and the defaults are in dollars. docs/rideshare.md gives the formulas.

    The matching model takes the fleet, the speed and the fares from the trips, unless you set them.

    Attributes:
        drivers: The size of the fleet.
        start_minute: When the first stage starts, in minutes after midnight.
        stage_minutes: The length of a stage.
        levels: Queue levels, with idle as level 0. A trip of q whole stages has level q.
        hourly_value: What an hour of a driver's time is worth.
        miles_per_hour: The driving speed.
        fuel_price: The price of a gallon.
        miles_per_gallon: The fuel economy.
        miles_within_zone: The length of a trip that stays in its zone.
        deviation: The chance that a move ends in another neighbour than the chosen one.
        move_slope: The crowding cost of a move, for each driver who makes it.
        queue_slope: The same for a driver with a rider.
        minimum_fare: The least that a trip pays.
        base_fare: The fixed part of a fare.
        fare_per_minute: Paid for `fare_minutes` minutes on every trip.
        fare_minutes: The length of a typical trip.
        fare_per_mile: Paid on the distance between the zones.
        demand_factor: Ride-share riders for each counted trip.
        duration_intercept: Without durations, ln(minutes) is normal with mean
            ``duration_intercept + duration_exponent * ln(miles)``.
        duration_exponent: See above.
        duration_spread: The standard deviation of ln(minutes).
        least_level_share: A level with a smaller share of such a trip is dropped.
        currency: The sign or code that money is shown with. Nothing is converted.
    """

    drivers: float = _UsualInt(10_000)
    start_minute: float = 9 * 60
    stage_minutes: float = 15
    levels: int = 7
    hourly_value: float = _UsualInt(15)
    miles_per_hour: float = _UsualInt(8)
    fuel_price: float = _UsualFloat(2.5)
    miles_per_gallon: float = 20
    miles_within_zone: float = 0.8
    deviation: float = 0.01
    move_slope: float = _UsualFloat(0.01)
    queue_slope: float = _UsualFloat(0.001)
    minimum_fare: float = _UsualInt(7)
    base_fare: float = _UsualFloat(2.55)
    fare_per_minute: float = _UsualFloat(0.35)
    fare_minutes: float = _UsualInt(12)
    fare_per_mile: float = _UsualFloat(1.75)
    demand_factor: float = _UsualFloat(2.5)
    duration_intercept: float = 2.384
    duration_exponent: float = 0.513
    duration_spread: float = 0.380
    least_level_share: float = 0.001
    currency: str = "$"

    def __post_init__(self) -> None:
        for name in (item.name for item in fields(self)):
            value = getattr(self, name)
            if name == "currency":
                checks.require_type(name, value, str)
                if not (value.isprintable() and 0 < len(value.strip()) <= _LONGEST_CURRENCY):
                    raise ValueError(f"currency is {value!r:.40}, but must be like '$' or 'EUR'.")
            elif name == "levels":
                checks.whole_number(name, value, 1)
            elif name in _POSITIVE:
                checks.positive(name, value)
            elif name in _ANY_SIGN:
                checks.real_number(name, value, lambda _: True, "real")
            elif name in _SHARES:
                checks.real_number(name, value, lambda share: 0 <= share <= 1, "from 0 to 1")
            else:
                checks.non_negative(name, value)

    @property
    def cost_per_mile(self) -> float:
        """Time and fuel."""
        return self.hourly_value / self.miles_per_hour + self.fuel_price / self.miles_per_gallon


def is_set(parameters: Parameters, *names: str) -> bool:
    """Whether the user gave any of these."""
    return not all(isinstance(getattr(parameters, n), _UsualInt | _UsualFloat) for n in names)


def as_set(parameters: Parameters) -> Parameters:
    """With plain numbers, as a file gives them back."""
    usual = {
        name: value.real for name, value in vars(parameters).items() if not is_set(parameters, name)
    }
    return replace(parameters, **usual)


def fixed_fare(parameters: Parameters) -> float:
    return parameters.base_fare + parameters.fare_per_minute * parameters.fare_minutes


def fare_of(miles: Floats, parameters: Parameters) -> Floats:
    metered = fixed_fare(parameters) + parameters.fare_per_mile * miles
    return np.maximum(parameters.minimum_fare, metered)


def money(amount: float, currency: str, decimals: int = 2, *, signed: bool = False) -> str:
    """As in -$1.50 or +EUR 1.50."""
    sign = "-" if round(amount, decimals) < 0 else "+" * signed
    return f"{sign}{currency}{' ' * currency[-1:].isalpha()}{abs(amount):,.{decimals}f}"
