"""The days that a learner remembers, beside what its model predicts for them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mdpcg._base.checks import Floats
from mdpcg._fit.view import View, noise_shape
from mdpcg._learn.model_based.model import Guide
from mdpcg._learn.model_based.noise import Habits, Noise
from mdpcg._learn.model_based.observations import Diary, Weighing, weigh
from mdpcg._learn.rules import unmet
from mdpcg._model.game import Game
from mdpcg._model.results import Equilibrium

_ROUNDING = 1e-7  # of a count: what the solves leave


def view_of(guide: Guide, diary: Diary) -> View:
    """What the intercepts are anchored to."""
    return View() if diary.has_flows else guide.counts


@dataclass(frozen=True, eq=False)
class Reading:
    """A row of what is seen or predicted holds the limits' counts, and then any flow."""

    guide: Guide
    game: Game
    bounds: Floats
    diary: Diary
    habits: Habits
    found: list[Equilibrium]
    predicted: Floats

    @classmethod
    def of(cls, guide: Guide, game: Game, bounds: Floats, diary: Diary, habits: Habits) -> Self:
        found = guide.predictions(game, diary.tolls)
        flows = np.array([each.flow.ravel() for each in found])
        counts = np.array([guide.counted(flow) for flow in flows])
        predicted = np.hstack([counts, flows]) if diary.has_flows else counts
        return cls(guide, game, bounds, diary, habits, found, predicted)

    @property
    def counted(self) -> slice:
        return slice(self.bounds.size)

    @property
    def viewed(self) -> slice:
        return slice(self.bounds.size * self.diary.has_flows, None)

    @cached_property
    def shape(self) -> Floats:
        """Of the noise."""
        parts = np.split(self.diary.days @ self.diary.seen / self.diary.rounds, [self.bounds.size])
        return np.concatenate([noise_shape(part) for part in parts if part.size])

    @cached_property
    def noise(self) -> Noise:
        return self.habits.noise(float(np.mean(_ROUNDING * self.shape[self.counted])) ** 2)

    @cached_property
    def working(self) -> NDArray[np.bool_]:
        """The rows that are tolled or broken, or else all."""
        usage = self.diary.seen[:, self.counted].mean(axis=0) * self.guide.counts.units
        rows = self.diary.tolls.any(axis=0) | (usage > self.bounds)
        return np.asarray(rows | ~rows.any())

    @cached_property
    def weighing(self) -> Weighing:
        seen, predicted = (
            (counts / self.shape[self.counted])[:, self.working]
            for counts in (self._counts(self.diary.seen), self.predicted[:, self.counted])
        )
        lag = self.habits.known_rate, self.habits.proof
        return weigh(self.diary, seen, predicted, self.noise.counted, *lag)

    @property
    def share(self) -> float:
        """The variance of the target, over that of one day's noise."""
        return self.weighing.variance / self.noise.counted

    @cached_property
    def target(self) -> Floats:
        """What would be seen, without noise, once the players had settled under the last tolls."""
        return np.asarray(self.predicted[-1] + self.weighing.weights @ self._misfits())

    def errors(self) -> Floats:
        """The spells differ from each other as the target may from the truth: a row for each."""
        contrast = np.diff(np.eye(self.diary.days.size), axis=0)
        whitening = np.linalg.cholesky(contrast @ self.weighing.covariance @ contrast.T)
        errors = np.linalg.solve(whitening, contrast @ self._misfits())
        return np.asarray(errors * np.sqrt(self.weighing.variance))

    def excesses(self, ceiling: Floats) -> Floats:
        """For each spell, the squared norm of what its tolls left to remove."""
        units, shape = self.guide.counts.units, self.shape[self.counted]
        usage = self.diary.seen[:, self.counted] * units
        excess = np.where(self.bounds < np.inf, usage - self.bounds, 0) / np.abs(units) / shape
        return np.asarray(np.sum(unmet(self.diary.tolls, excess, ceiling) ** 2, axis=1))

    def filled(self, missing: NDArray[np.bool_], first: NDArray[np.bool_], bias: Floats) -> Self:
        """A missing count is as predicted, and a `first` one speaks for the days before it."""
        seen = self.diary.seen.copy()
        expected = (self.diary.mixing(self.habits.rate) @ self.predicted)[:, self.counted]
        counts = seen[:, self.counted]
        counts[-1, missing] = (expected[-1] + bias)[missing]
        counts[:-1, first] = (expected[:-1] + counts[-1] - expected[-1])[:, first]
        return replace(self, diary=replace(self.diary, seen=seen))

    def with_habits(self, told: NDArray[np.bool_], repeats: bool) -> Self:
        """Brought up to the last day, on which these counts were told."""
        if self.diary.rounds == 1 or not told.any():
            return self
        counted, viewed, shape = self.counted, self.viewed, self.shape
        misfits = self.diary.seen - self.diary.mixing(self.habits.rate) @ self.predicted
        change = np.diff(misfits[-2:], axis=0)
        known = told & (shape[counted] >= np.median(shape[counted][told]))
        busy = shape[viewed] >= shape[viewed].mean() * (1 - 1e-9) if self.diary.has_flows else known
        habits = self.habits
        if self.diary.rounds == 2:  # the guess has served
            habits = replace(habits, noises=habits.noises[:0])
        habits = habits.with_changes(
            (change[0] / shape)[counted][known],
            (change[0] / shape)[viewed][busy],
            (self._counts(change)[0] / shape[counted])[known],
        )
        if repeats:
            steps = np.diff(self.diary.seen[-3:], axis=0) / shape
            expected = (self.predicted[-2] - self.predicted[-3]) / shape
            habits = habits.with_repeat(
                steps[:, counted][:, told], steps[:, viewed], expected[viewed]
            )
        return replace(self, habits=habits)

    def _misfits(self) -> Floats:
        return np.asarray(self.diary.seen - self.weighing.mixing @ self.predicted)

    def _counts(self, seen: Floats) -> Floats:
        """Those that follow from what is viewed, for each row of `seen`."""
        rows = seen[:, self.viewed]
        return np.array([self.guide.counted(row) for row in rows]) if self.diary.has_flows else rows
