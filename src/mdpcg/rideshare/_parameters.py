"""The numbers of the ride-share model."""

from __future__ import annotations

from dataclasses import dataclass, fields

from mdpcg._base import checks

_POSITIVE = {"drivers", "stage_minutes", "miles_per_hour", "miles_per_gallon", "miles_within_zone"}
_POSITIVE |= {"demand_factor", "duration_spread"}
_ANY_SIGN = {"duration_intercept", "duration_exponent"}
_SHARES = {"deviation", "least_level_share"}


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """Money is in dollars and distance in miles. docs/rideshare.md gives the formulas.

    Attributes:
        drivers: How many start idle, spread evenly over the zones.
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
    """

    drivers: float = 10_000
    start_minute: float = 9 * 60
    stage_minutes: float = 15
    levels: int = 7
    hourly_value: float = 15
    miles_per_hour: float = 8
    fuel_price: float = 2.5
    miles_per_gallon: float = 20
    miles_within_zone: float = 0.8
    deviation: float = 0.01
    move_slope: float = 0.01
    queue_slope: float = 0.001
    minimum_fare: float = 7
    base_fare: float = 2.55
    fare_per_minute: float = 0.35
    fare_minutes: float = 12
    fare_per_mile: float = 1.75
    demand_factor: float = 2.5
    duration_intercept: float = 2.384
    duration_exponent: float = 0.513
    duration_spread: float = 0.380
    least_level_share: float = 0.001

    def __post_init__(self) -> None:
        for name in (item.name for item in fields(self)):
            value = getattr(self, name)
            if name == "levels":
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
