"""A learner's whole state, and how one round changes it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg._learn.linearization import Meter
from mdpcg._learn.model_based.calibration import Guided
from mdpcg._learn.model_based.model import Guide
from mdpcg._learn.model_free.adaptive import Averaging, Probe, Scout, Trial
from mdpcg._learn.model_free.patient import Patient
from mdpcg._learn.rules import Accelerated, DualAscent, Rule, Scaled, norm, toward, unmet
from mdpcg._learn.run import LearningMethod
from mdpcg._model.constraints import Constraints

_SETTLED = 1e-4  # of what a step gains: a gap that leaves an error of 1% in the response

METHODS: dict[str, Callable[[Floats, float], Rule]] = {
    "adaptive": lambda tolls, _: Probe(tolls),
    "dual_ascent": DualAscent,
    "accelerated": Accelerated.start,
}

# The columns of the history, under their keys in a file. The first nine are those of `History`.
# Then come the posted tolls' norm and the excess along them, the norm of the tolls' rise since the
# start, the largest relative excess that tolls could remove and that there is, and flags.
COLUMNS = (
    *("toll_norm", "average_toll_norm", "violation", "average_violation", "complementarity"),
    *("epsilon", "toll_error", "dual_gap", "flow_distance_squared"),
    *("posted_norm", "pressure", "rise", "residual", "worst_excess"),
    *("sampled", "ceiling_binds", "warned"),
)


@dataclass(frozen=True)
class Setup:
    """What stays the same through a run. `tol` and `step` are 0 where there is none."""

    limits: Constraints
    method: LearningMethod
    step: float
    tol: float
    initial_tolls: Floats
    ceiling: Floats
    max_rise: Floats
    guide: Guide | None


class Day(NamedTuple):
    """One response. A missing count is NaN."""

    posted: Floats
    usage: Floats
    flow: Floats | None
    epsilon: float  # NaN if it is unknown


@dataclass(frozen=True)
class Ledger:
    """Immutable, so that replacing one reference applies a whole round."""

    rule: Scaled
    rounds: int
    posted: Floats  # the last round's tolls
    largest_usage: Floats
    toll_sum: Floats
    excess_sum: Floats
    flow_sum: Floats | None
    stand_in: Floats  # for the excess of a count that is missing next
    guided: Guided | None  # while it follows a model, in place of the rule

    @classmethod
    def start(cls, setup: Setup) -> Ledger:
        zeros, tolls = np.zeros(len(setup.limits)), setup.initial_tolls
        scale = _row_scales(setup.limits) if setup.method == "adaptive" else zeros + 1
        rule = Scaled(METHODS[setup.method](tolls * scale, setup.step), scale)
        guided = Guided.start(setup.guide, tolls) if setup.guide else None
        return cls(rule, 0, tolls, zeros, zeros, zeros, None, zeros, guided)

    def advice(self, setup: Setup) -> Floats:
        return toward(self.posted, (self.guided or self.rule).tolls, setup.max_rise)

    @property
    def estimate(self) -> Floats:
        return (self.guided or self.rule).estimate

    @property
    def sees_noise(self) -> bool:
        if self.guided:
            return self.guided.sees_noise
        return isinstance(self.rule.inner, Scout | Averaging | Patient)

    def after(self, setup: Setup, day: Day, meter: Meter | None) -> tuple[Ledger, dict[str, float]]:
        """The next ledger, and the round's entries in the history.

        `meter` is given if the response was to its surcharge.
        """
        bounds, posted, flow, missing = setup.limits.b, day.posted, day.flow, np.isnan(day.usage)
        excess = np.where(missing, self.stand_in, np.where(bounds < np.inf, day.usage - bounds, 0))
        if flow is not None and self.rounds > 0:
            flow = None if self.flow_sum is None else self.flow_sum + flow
        largest_usage = np.fmax(self.largest_usage, np.abs(day.usage))
        sizes = np.where(bounds != 0, np.abs(bounds), np.maximum(largest_usage, 1e-100))
        residual = float(np.abs(unmet(posted, excess, setup.ceiling) / sizes).max(initial=0))
        waits = meter is not None and meter.asks_for_patience(residual)
        is_blank = missing.any() and missing[bounds < np.inf].all()
        ledger = replace(
            self if waits or is_blank else self._learnt(setup, day, excess),
            rounds=self.rounds + 1,
            posted=posted,
            largest_usage=largest_usage,
            excess_sum=self.excess_sum + excess,
            flow_sum=flow,
            # An old count moves a toll once, and no more.
            stand_in=np.where(missing & ((excess > 0) | (posted > 0)), 0, excess),
        )
        tolls = ledger.advice(setup)
        ledger = replace(ledger, toll_sum=self.toll_sum + tolls)
        if missing[bounds < np.inf].any():
            residual = np.inf
        return ledger, {
            "toll_norm": norm(tolls),
            "average_toll_norm": norm(ledger.toll_sum) / ledger.rounds,
            "violation": norm(np.maximum(excess, 0)),
            "average_violation": norm(np.maximum(ledger.excess_sum, 0)) / ledger.rounds,
            "complementarity": float(posted @ np.abs(excess)),
            "posted_norm": norm(posted),
            "pressure": float(posted @ excess) / (norm(posted) or 1),
            "rise": norm(np.maximum(tolls - setup.initial_tolls, 0)),
            "residual": max(residual, meter.drift) if meter and waits else residual,
            "worst_excess": (excess / sizes).max(initial=0),
            "ceiling_binds": np.any((tolls >= setup.ceiling) & (excess > 0)),
        }

    def _learnt(self, setup: Setup, day: Day, excess: Floats) -> Ledger:
        rule = self.rule
        if self.guided and setup.guide:
            guided = self.guided.updated(setup.guide, *day[:3], setup.ceiling)
            if not guided.standing.has_failed:
                return replace(self, guided=guided)
            return replace(
                self, rule=replace(rule, inner=Probe(guided.tolls * rule.scale)), guided=None
            )
        if not np.array_equal(day.posted, rule.tolls):
            rule = rule.under(day.posted)
        rule = rule.updated(excess, setup.ceiling)
        # Players who are proved to have settled would do the same on a second day.
        repeats = isinstance(rule.inner, Trial) and rule.inner.days == 1
        if repeats and day.epsilon <= _SETTLED * abs((day.posted - self.posted) @ excess):
            rule = rule.updated(excess, setup.ceiling)
        return replace(self, rule=rule)


def _row_scales(limits: Constraints) -> Floats:
    """About each row's largest coefficient, so that no limit's unit outweighs another's."""
    largest = np.zeros(len(limits))
    rows = np.repeat(np.arange(len(limits)), np.diff(limits.A.indptr))
    np.maximum.at(largest, rows, np.abs(limits.A.data))
    return np.ldexp(0.5, np.frexp(np.where(largest > 1e-30, largest, 1))[1])


def grows_without_bound(columns: dict[str, Floats]) -> bool:
    """Whether the tolls have multiplied three times over while the excess has levelled off.

    Under a feasible limit the excess falls ever more with each multiplication. Growth counts if
    it is slow and steady, or far more than a search for the scale of the costs would explain.
    """
    norms, pressure = columns["posted_norm"], columns["pressure"]
    return _levels_off(norms, pressure, 2, 4) or _levels_off(norms, pressure, 100, 1)


def _levels_off(norms: Floats, pressure: Floats, factor: float, least_rounds: int) -> bool:
    edges = norms[-1] / factor ** np.arange(3.0, -1, -1)
    windows = [pressure[(norms > edges[i]) & (norms <= edges[i + 1])] for i in range(3)]
    if min(map(len, windows)) < least_rounds or not np.any((norms > 0) & (norms <= edges[0])):
        return False
    early, middle, late = (window.mean() for window in windows)
    return bool(late > 0.9 * early > 0 and middle - late <= max(early - middle, 0) + 1e-6 * late)
