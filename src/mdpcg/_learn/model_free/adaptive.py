"""The adaptive learner: five rules, each of which hands over to the next when it should.

    Probe --> Trial --- quiet responses ---> Secant --- noise shows ---+
                |                                                      v
                +------ noisy responses ---> Scout ---------------> Averaging

Where the players lag, the rules after `Trial` work inside a `Patient`.
No rule has a unit of cost built in, beyond the size of the very first trial toll.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg._learn.model_free.bfgs import model_step, sensitivities
from mdpcg._learn.model_free.patient import Patient
from mdpcg._learn.model_free.repeat import read_repeat
from mdpcg._learn.rules import Rule, largest, norm, unmet

_GROWTH = 4  # of a step over the one before
_SCOUT_GROWTH = 2  # under noise, which may hide that the players are still on their way
# The first trial toll, or its share of the initial tolls. It is this small since nothing is known
# yet. If the players answer it exactly, the next step may grow twice over.
_FIRST_TOLL, _FIRST_SHARE = 0.5, 0.05
_QUIET = 0.02  # of the excess: noise that the secant model can bear
_ROUNDED = 0.1  # of the highest toll: a posted toll that is off by less was only rounded
# Where the excess keeps pushing the tolls on, with this cosine, only this share of the rounds still
# counts in their mean. Pure noise pushes back.
_PUSHED, _KEPT_ROUNDS = 0.2, 0.6
_MEMORY = 30  # rounds in the secant model
_SURPRISE = 5  # times the usual excess, from which a gain is cut
_PATIENCE = 40  # rounds without progress, after which the responses count as too rough for it
_LARGEST_TOLL = 1e15  # keeps impossible limits from overflowing anything


def _within(tolls: Floats, ceiling: Floats) -> Floats:
    return np.clip(tolls, 0, np.minimum(ceiling, _LARGEST_TOLL))


@dataclass(frozen=True)
class Probe:
    """Keeps its tolls until a limit asks for others."""

    tolls: Floats

    @property
    def estimate(self) -> Floats:
        return self.tolls

    def updated(self, excess: Floats, ceiling: Floats) -> Rule:
        wanted = unmet(self.tolls, excess, ceiling)
        if not wanted.any():
            return self
        gain = (_FIRST_SHARE * largest(self.tolls) or _FIRST_TOLL) / largest(wanted)
        trial = _within(self.tolls + gain * wanted, ceiling)
        return Trial(trial, trial, self.tolls, excess, excess, 0)


@dataclass(frozen=True)
class Trial:
    """Posts one small step twice. What differs between the two responses is lag or noise."""

    tolls: Floats
    estimate: Floats  # the step as it was advised
    base: Floats
    base_excess: Floats
    first_excess: Floats
    days: int

    def updated(self, excess: Floats, ceiling: Floats) -> Rule:
        if np.array_equal(self.tolls, self.base):  # it was rounded away
            step = self.estimate - self.base
            trial = _within(self.base + step * (2 if largest(step) < _GROWTH else 1), ceiling)
            return Trial(trial, trial, self.base, excess, excess, 0)
        if self.days == 0:
            return replace(self, first_excess=excess, days=1)
        wanted = unmet(self.base, self.base_excess, ceiling)
        repeat = read_repeat(self.first_excess - self.base_excess, excess - self.first_excess)
        # A few working rows may agree by chance, so the others speak for them too.
        noise = np.maximum(np.abs(repeat.noise), np.median(np.abs(repeat.noise)))
        if norm(noise[wanted != 0]) > _QUIET * norm(wanted):
            return self._scouting((self.first_excess + excess) / 2, wanted, ceiling)
        none = np.empty((0, excess.size))
        start = self.tolls, self.tolls, self.base, self.base_excess
        secant = Secant(*start, none, none, noise, np.inf, 0)
        if repeat.rate == 1:
            return secant.updated(excess, ceiling)
        return Patient.start(secant, self.base_excess, self.first_excess).updated(excess, ceiling)

    def _scouting(self, excess: Floats, wanted: Floats, ceiling: Floats) -> Rule:
        """Rows that noise alone put over their bounds have mostly dropped out of the mean."""
        direction = unmet(self.base, (self.base_excess + 2 * excess) / 3, ceiling)
        step = largest(self.tolls - self.base)
        if wanted @ excess < -(wanted @ wanted) / 2:  # even this trial is far too high
            gain = step / largest(wanted)
            scout = Scout(self.tolls, self.base, wanted, float(wanted @ wanted), gain, 0)
            return scout.updated(excess, ceiling)
        if not direction @ excess > max(float(direction @ self.base_excess), 0) / 2:
            middle = (self.base + self.tolls) / 2
            return Averaging.start(middle, 0.3 * step / largest(wanted), excess, wanted)
        gain = _SCOUT_GROWTH * step / largest(direction)
        trial = _within(self.base + gain * direction, ceiling)
        return Scout(trial, self.base, direction, float(direction @ excess), gain, 0)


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
        growth = _GROWTH ** (1 if self.least_residual < np.inf else 2)
        radius = largest(move) * (growth if gained else 0.5 if curvature < 4 * slope else 0.25)

        wanted = unmet(base, base_excess, ceiling)
        residual = norm(wanted)
        if residual == 0:
            return Probe(base)
        progress = residual < 0.9 * self.least_residual
        idle_rounds = 0 if progress else self.idle_rounds + 1
        rows = np.flatnonzero(moves.any(axis=0) | (wanted != 0) | (base > 0))
        step = np.zeros_like(base)
        if len(moves):
            known = moves[:, rows], drops[:, rows]
            step[rows] = model_step(*known, base_excess[rows], -base[rows], (ceiling - base)[rows])
        # Without a model that points uphill, or where the players did not react, follow the excess.
        if not step @ base_excess > 0 or (gained and curvature <= 1e-6 * slope):
            step = wanted * (radius / largest(wanted))
        tolls = _within(base + step * min(1, radius / (largest(step) or 1)), ceiling)

        # Exact players never answer higher tolls with more use.
        rough = curvature < -0.01 * abs(slope) or idle_rounds > _PATIENCE
        if rough or residual < 3 * norm(self.noise[wanted != 0]) or np.array_equal(tolls, base):
            gain = np.full(base.size, (largest(move) or 0.01 * largest(base)) / largest(wanted))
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
        gain = self.gain * float(_SCOUT_GROWTH if trend > 0 else _GROWTH) ** trend
        tolls = _within(self.estimate + gain * self.direction, ceiling)
        if trend in (0, -self.trend) or np.array_equal(tolls, self.tolls) or gain < 1e-30:
            gain = min(gain, self.gain, self.gain * 0.5 / max(1 - left, 1e-9))
            start = _within(self.estimate + gain * self.direction, ceiling)
            return Averaging.start(start, 0.3 * gain, excess, self.direction)
        return replace(self, tolls=tolls, gain=gain, trend=trend)

    def under(self, tolls: Floats) -> Self:
        gain = largest(tolls - self.estimate) / largest(self.direction)
        return replace(self, tolls=tolls, gain=gain or self.gain)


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
        reach = max(largest(self.tolls), largest(self.estimate)) or np.inf
        gain = np.where(excess > 0, np.minimum(gain, reach / size), gain)
        tolls = _within(self.tolls + gain * excess, ceiling)
        drift = 0.9 * self.drift + 0.1 * (tolls - self.tolls) / gain
        estimate = _within(self.estimate + 4 / (rounds + 3) * (tolls - self.estimate), ceiling)
        if shared > _PUSHED:  # the answer has moved, so the past says less of it
            rounds = int(_KEPT_ROUNDS * rounds)
        moved = replace(
            self, tolls=tolls, estimate=estimate, gain=gain, drift=drift, power=power, rounds=rounds
        )
        return moved._relieved(float(self.estimate @ excess) / (norm(self.estimate) or 1))

    def under(self, tolls: Floats) -> Self:
        """It keeps what rounding took, or small steps would never add up."""
        rounded = np.abs(tolls - self.tolls) <= max(_ROUNDED * largest(self.tolls), _FIRST_TOLL)
        return replace(self, tolls=np.where(rounded, self.tolls, tolls))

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
