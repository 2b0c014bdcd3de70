"""The numbers that the matching model takes from the trips, and sentences that say so."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg._base.options import option
from mdpcg.rideshare._demand import Sample, weighted_median
from mdpcg.rideshare._parameters import Parameters, fare_of, fixed_fare, is_set, money
from mdpcg.rideshare._zones import KM_IN_A_MILE

_FARE = ("minimum_fare", "base_fare", "fare_per_minute", "fare_minutes", "fare_per_mile")
_IN_DOLLARS = ("hourly_value", "fuel_price", "move_slope", "queue_slope")
_OUTLIER = 20  # times the median: over any airport run, and under a slipped decimal mark
_PRIOR_TRIPS = 5  # a zone's own mean gets half the weight once it rests on this many trips
_LEAST_KNOWN = 0.2  # of the trips, for a column to speak for the rest
_OTHER_PRICES = 3  # fares that differ from the dollar formula's by this factor are in other money
_MILES_PER_HOUR = 2, 50  # from a stroll to a motorway


class Calibration(NamedTuple):
    parameters: Parameters
    fares: Floats  # of a trip from each zone, on average
    miles: Floats
    assumptions: list[str]
    doubts: list[str]


def calibrate(
    parameters: Parameters, trips: Floats, distances: Floats, sample: Sample | None
) -> Calibration:
    """`trips` and `distances` are by origin and destination."""
    totals = trips.sum(axis=1)
    shares = trips / np.where(totals > 0, totals, 1)[:, None]
    miles, fares, in_dollars = (
        np.einsum("od,od->o", shares, each)
        for each in (distances, fare_of(distances, parameters), fare_of(distances, Parameters()))
    )
    own_miles = sample and _by_origin(sample, sample.miles, miles)
    own_fares = (
        None if is_set(parameters, *_FARE) else sample and _by_origin(sample, sample.fares, fares)
    )
    fares = fares if own_fares is None else own_fares
    changes: dict[str, float] = {}
    if sample is not None and not is_set(parameters, "miles_per_hour"):
        direct = distances[sample.origins, sample.destinations]
        changes |= _speed(sample, direct if own_miles is None else sample.miles)
    level, doubts = float(totals @ fares / (totals @ in_dollars)), []
    usual = [name for name in _IN_DOLLARS if not is_set(parameters, name)]
    if level > 0 and max(level, 1 / level) > _OTHER_PRICES:
        changes |= {name: level * getattr(parameters, name) for name in usual}
    parameters = replace(parameters, **changes)  # type: ignore[arg-type]
    if parameters.currency != "$" and own_fares is None and not is_set(parameters, *_FARE):
        doubts.append(
            f"The trips have no fares, so amounts in {parameters.currency} rest on New York's "
            f"fares in dollars. Set {option('Parameters.minimum_fare')}, "
            f"{option('Parameters.base_fare')} and the other parts of a fare."
        )

    mean_fare = money(totals @ fares / totals.sum(), parameters.currency)
    if parameters.currency == "$" and own_fares is not None and level > _OTHER_PRICES:
        doubts.append(
            f"The mean fare is {mean_fare}, which is unlike dollars. Tolls are in the fares' own "
            f"unit, so name that with {option('Parameters.currency')}, such as cents or JPY."
        )
    assumptions = [
        fares_text(parameters)
        if own_fares is None
        else f"Fares are the file's, by the zone where a trip starts. Their mean is {mean_fare}.",
        f"Distances are {'between centres' if own_miles is None else 'from the file'}"
        f"{', and the speed is that of its trips' * ('miles_per_hour' in changes)}.",
        costs_text(parameters),
    ]
    if "hourly_value" in changes:
        assumptions.append(f"The default costs are scaled by {level:.3g}, to suit the fares.")
    miles = miles if own_miles is None else own_miles
    return Calibration(parameters, fares, miles, assumptions, doubts)


def _is_sound(values: Floats, weights: Floats) -> np.ndarray:
    positive = np.where(values > 0, values, np.nan)
    return positive <= _OUTLIER * weighted_median(positive, weights)


def _by_origin(sample: Sample, values: Floats, guess: Floats) -> Floats | None:
    """Each zone's mean, drawn toward the guess, which is first scaled to the whole city's mean."""
    sound = _is_sound(values, sample.weights)
    origins, weights = sample.origins[sound], sample.weights[sound]
    if weights.sum() <= _LEAST_KNOWN * sample.weights.sum():
        return None
    known, sums = (np.bincount(origins, w, guess.size) for w in (weights, weights * values[sound]))
    prior = guess * sums.sum() / (known @ guess)
    return np.asarray((sums + _PRIOR_TRIPS * prior) / (known + _PRIOR_TRIPS))


def _speed(sample: Sample, miles: Floats) -> dict[str, float]:
    sound = _is_sound(miles, sample.weights) & (sample.minutes > 0)
    if not sound.any():
        return {}
    weights = sample.weights[sound]
    speed = 60 * (weights @ miles[sound]) / (weights @ sample.minutes[sound])
    return {"miles_per_hour": float(np.clip(speed, *_MILES_PER_HOUR))}


def fares_text(parameters: Parameters) -> str:
    sign, rate = parameters.currency, parameters.fare_per_mile
    fixed = fixed_fare(parameters)
    return (
        f"A trip pays {money(fixed, sign)} plus {money(rate, sign)} a mile "
        f"({money(rate / KM_IN_A_MILE, sign)} a km), and at least "
        f"{money(parameters.minimum_fare, sign)}."
    )


def costs_text(parameters: Parameters) -> str:
    sign, speed, cost = parameters.currency, parameters.miles_per_hour, parameters.cost_per_mile
    return (
        f"Driving costs {money(cost, sign)} a mile ({money(cost / KM_IN_A_MILE, sign)} a km): "
        f"fuel, and {money(parameters.hourly_value, sign)} an hour at {speed:.1f} mph "
        f"({speed * KM_IN_A_MILE:.1f} km/h)."
    )
