"""The adaptive learner: four rules, each of which hands over to the next when it should.

    Probe --- quiet responses ---> Secant --- noise shows ---+
      |                                                      v
      +------ noisy responses ---> Scout ---------------> Averaging

No rule has a unit of cost built in, beyond the size of the very first trial toll.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg.tolling._rules import Rule, norm, unmet
from mdpcg.tolling._secant import model_step, sensitivities

_GROWTH = 4  # of a step over the one before
_MEMORY = 30  # rounds in the secant model
_SURPRISE = 5  # times the usual excess, from which a gain is cut
_PATIENCE = 40  # rounds without progress, after which the responses count as too rough for it
_LARGEST_TOLL = 1e15  # keeps impossible limits from overflowing anything


def _within(tolls: Floats, ceiling: Floats) -> Floats:
    return np.clip(tolls, 0, np.minimum(ceiling, _LARGEST_TOLL))


def _largest(vector: Floats) -> float:
    return float(np.abs(vector).max(initial=0))


@dataclass(frozen=True)
class Probe:
    """Posts the same tolls twice. Whatever differs between the responses is noise."""

    tolls: Floats
    first_excess: Floats
    rounds: int

    @classmethod
    def start(cls, tolls: Floats) -> Self:
        return cls(tolls, np.zeros_like(tolls), 0)

    @property
    def estimate(self) -> Floats:
        return self.tolls

    def updated(self, excess: Floats, ceiling: Floats) -> Rule:
        wanted = unmet(self.tolls, self.first_excess, ceiling)
        if not wanted.any():  # as in the first round, or while the limits hold
            return replace(self, first_excess=excess, rounds=self.rounds + 1)
        spread = (excess - self.first_excess) / np.sqrt(2)
        # A few working rows may agree by chance, so the others speak for them too.
        noise = np.maximum(np.abs(spread), np.median(np.abs(spread)))
        gain = (0.1 * _largest(self.tolls) or 1) / _largest(wanted)
        trial = _within(self.tolls + gain * wanted, ceiling)
        if norm(noise[wanted != 0]) <= 0.02 * norm(wanted):
            none = np.empty((0, excess.size))
            return Secant(trial, trial, self.tolls, excess, none, none, noise, np.inf, 0)
        if wanted @ excess > 0:
            return Scout(trial, self.tolls, wanted, float(wanted @ excess), gain, 0)
        return Averaging.start(self.tolls, gain, excess, wanted)


@dataclass(frozen=True)
class Secant:
    """Quasi-Newton steps from the best tolls so far, each at most `_GROWTH` times the last."""

    tolls: Floats
    estimate: Floats
    base: Floats
    base_excess: Floats
    moves: Floats
    drops: Floats
    noise: Floats
    least_residual: float
    idle_rounds: int

    def updated(self, excess: Floats, ceiling: Floats) -> Rule:
        move, drop = self.tolls - self.base, self.base_excess - excess
        slope, curvature = move @ self.base_excess, move @ drop
        moves, drops = self.moves, self.drops
        if curvature > 1e-6 * abs(slope):
            moves, drops = np.vstack([moves, move])[-_MEMORY:], np.vstack([drops, drop])[-_MEMORY:]
        # The dual's value is never seen, but the mean of its slopes at both ends tells its gain.
        gained = curvature <= 2 * slope
        base, base_excess = (self.tolls, excess) if gained else (self.base, self.base_excess)
        radius = _largest(move) * (_GROWTH if gained else 0.5 if curvature < 4 * slope else 0.25)

        wanted = unmet(base, base_excess, ceiling)
        residual = norm(wanted)
        if residual == 0:
            return Probe.start(base)
        progress = residual < 0.9 * self.least_residual
        idle_rounds = 0 if progress else self.idle_rounds + 1
        rows = np.flatnonzero(moves.any(axis=0) | (wanted != 0) | (base > 0))
        step = np.zeros_like(base)
        if len(moves):
            known = moves[:, rows], drops[:, rows]
            step[rows] = model_step(*known, base_excess[rows], -base[rows], (ceiling - base)[rows])
        # Without a model that points uphill, or where the players did not react, follow the excess.
        if not step @ base_excess > 0 or (gained and curvature <= 1e-6 * slope):
            step = wanted * (radius / _largest(wanted))
        tolls = _within(base + step * min(1, radius / (_largest(step) or 1)), ceiling)

        # Exact players never answer higher tolls with more use.
        rough = curvature < -0.01 * abs(slope) or idle_rounds > _PATIENCE
        if rough or residual < 3 * norm(self.noise[wanted != 0]) or np.array_equal(tolls, base):
            gain = np.full(base.size, (_largest(move) or 0.01 * _largest(base)) / _largest(wanted))
            if len(moves):
                gain[rows] = 0.3 / sensitivities(moves[:, rows], drops[:, rows])
                gain[np.setdiff1d(np.arange(base.size), rows)] = np.median(gain[rows])
            return Averaging.start(base, gain, base_excess, wanted)
        least = residual if progress else self.least_residual
        estimate = tolls if gained else base
        return Secant(
            tolls, estimate, base, base_excess, moves, drops, self.noise, least, idle_rounds
        )


@dataclass(frozen=True)
class Scout:
    """Finds the scale of the costs along one direction, in which noise averages out over rows."""

    tolls: Floats
    estimate: Floats
    direction: Floats
    first_slope: float
    gain: float
    trend: int  # 1 while the trial tolls grow, -1 while they shrink

    def updated(self, excess: Floats, ceiling: Floats) -> Rule:
        left = float(self.direction @ excess) / self.first_slope
        trend = 1 if left > 0.5 else -1 if left < 0 else 0
        gain = self.gain * float(_GROWTH) ** trend
        tolls = _within(self.estimate + gain * self.direction, ceiling)
        if trend in (0, -self.trend) or np.array_equal(tolls, self.tolls) or gain < 1e-30:
            gain = min(gain, self.gain, self.gain * 0.5 / max(1 - left, 1e-9))
            start = _within(self.estimate + gain * self.direction, ceiling)
            return Averaging.start(start, 0.3 * gain, excess, self.direction)
        return replace(self, tolls=tolls, gain=gain, trend=trend)


@dataclass(frozen=True)
class Averaging:
    """Stochastic ascent with a gain for each row. The estimate is a mean that favours late rounds.

    A gain rises while the excess keeps pushing the way its toll has been going, and falls when it
    pushes back. Around the right toll it mostly pushes back, so the gains die down by themselves.
    """

    tolls: Floats
    estimate: Floats
    gain: Floats
    drift: Floats  # the running mean of the excess that moved each toll
    power: Floats  # the running mean of the squared excess
    relief: float  # the gain of a cut in all tolls together
    pressure: float  # the running mean of the excess along the tolls
    pressure_power: float  # and of its square
    rounds: int

    @classmethod
    def start(cls, tolls: Floats, gain: Floats | float, excess: Floats, wanted: Floats) -> Self:
        """`wanted` is a recent excess of the rows that are at work, and zero for the others."""
        zeros = np.zeros_like(tolls)
        power = np.maximum(excess**2, np.mean(wanted[wanted != 0] ** 2))
        return cls(tolls, tolls, gain + zeros, zeros, power, 0.0, 0.0, float(power.mean()), 0)

    def updated(self, excess: Floats, ceiling: Floats) -> Rule:
        rounds = self.rounds + 1
        # A gain that grew on small excesses would throw its toll far off on a sudden large one.
        size = np.maximum(np.abs(excess), 1e-100)
        calm = np.minimum(1, _SURPRISE * np.sqrt(self.power) / size)
        power = 0.9 * self.power + 0.1 * size**2
        own = np.clip(excess * self.drift / power, -2, 2)
        # All rows together can correct a poor start faster. The cube keeps that to clear cases.
        shared = excess @ self.drift / (norm(self.drift) * norm(excess[self.drift != 0]) or 1)
        change = np.exp((0.6 * own + 0.5 * shared**3) / np.sqrt(1 + rounds / 20))
        gain = np.clip(calm * change * self.gain, 1e-100, 1e100)
        reach = max(_largest(self.tolls), _largest(self.estimate)) or np.inf
        gain = np.where(excess > 0, np.minimum(gain, reach / size), gain)
        tolls = _within(self.tolls + gain * excess, ceiling)
        drift = 0.9 * self.drift + 0.1 * (tolls - self.tolls) / gain
        estimate = _within(self.estimate + 4 / (rounds + 3) * (tolls - self.estimate), ceiling)
        moved = replace(
            self, tolls=tolls, estimate=estimate, gain=gain, drift=drift, power=power, rounds=rounds
        )
        return moved._relieved(float(self.estimate @ excess) / (norm(self.estimate) or 1))

    def _relieved(self, along: float) -> Self:
        """Cuts all tolls in proportion, ever faster, while they are clearly charged on spare room.

        Tolls that are too high on every alternative at once move nobody, and no single row's gain
        can grow enough to drain them.
        """
        pressure = 0.9 * self.pressure + 0.1 * along
        power = 0.9 * self.pressure_power + 0.1 * along**2
        relief, kept = self.relief / 4, 1.0
        if along < 0 and pressure < -0.7 * np.sqrt(power) and self.estimate.any():
            relief = max(1.5 * self.relief, float(self.gain[self.estimate > 0].min()))
            relief = min(relief, 0.5 * norm(self.estimate) / -along)
            kept = 1 + relief * along / norm(self.estimate)
        return replace(
            self,
            tolls=kept * self.tolls,
            estimate=kept * self.estimate,
            relief=relief,
            pressure=pressure,
            pressure_power=power,
        )
