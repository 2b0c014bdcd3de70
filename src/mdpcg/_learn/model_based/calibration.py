"""The learner with a model. Each day it mends the model, and posts that model's least tolls.

1. Predict each remembered day, and weigh the misfits to tell how wrong the model is today.
2. Move the slopes toward those that explain how the days differ.
3. Shift the intercepts, so that the model does today what the players would.
4. Move the bounds by what no shift could explain, and solve for the tolls.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg._fit.anchor import Anchor, anchored, doubt_of
from mdpcg._fit.gauss_newton import Day, Jacobian, least_squares, limited
from mdpcg._fit.observations import denoised
from mdpcg._fit.view import View, noise_shape
from mdpcg._learn.model_based.model import ROUGH, Guide
from mdpcg._learn.model_based.noise import Habits
from mdpcg._learn.model_based.observations import Diary
from mdpcg._learn.model_based.residuals import Reading, view_of
from mdpcg._learn.model_based.trust import Standing
from mdpcg._learn.rules import norm
from mdpcg._model.game import Game

_FIRST_SHARE = 0.35  # of the first estimate, so that one which is twice too high does no harm
_DOUBT = 0.03  # each cost is taken to be off by a sixth of what crowding adds to it
_RAMP = 4  # rounds in which the highest toll may double. Under noise or lag it then rises slower.
_FIRST_STEPS = 4  # of the fit to the first day, which mend a factor of up to 400
_LEVEL_ROUNDS = (
    4,
    9,
    20,
)  # in which that fit goes on for noisy counts, as their mean grows clearer
# The slopes are fitted in these rounds and every so many. Without noise, in all before that too.
_FIT_ROUNDS, _FIT_AGAIN = (4, 6, 9, 14, 20), 30
_FIT_DAYS, _FIT_DEPTH, _FIT_STRIDE = 3, 6, 0.7  # spells, Krylov vectors, and a slope's logarithm
_FIT_ERROR, _SHARED_ERROR = 0.2, 0.05  # of an entry's predicted change, and of the usual entry's
# A count that the dynamics rule out must not be pulled at for ever. So it yields in proportion to
# what is left of it, which bounds the pull at about ten times a usual cost of crowding.
_YIELD = 0.002
_OUTLIER = 3  # standard deviations, from which a misfit is no noise
# Two steps with this cosine, of which the second is this share of the first, sum as a series.
_IN_LINE, _SLOW, _MOST_HASTE = 0.8, 0.5, 8
_LONGEST_HASTE = 0.25  # of the tolls: a longer leap would cross too many kinks
_WHOLE = 0.9  # of the estimate: tolls that are held under this are only on their way
_WIDER = 1.25  # for the slopes' errors, which the bars leave out. It was set on trial towns.
_MORE_DOUBT = 5  # what the estimate would do under this much more is the error that its prior adds
_REFREEZES = 3  # of a model that moves with the flow, to come near the first day's counts
_EXTRAPOLATION = 0.3  # of the way from the last tolls to the estimate, as its further error


@dataclass(frozen=True)
class Guided:
    """Like a rule, it is an immutable record of arrays and numbers."""

    tolls: Floats
    estimate: Floats
    diary: Diary
    habits: Habits
    standing: Standing
    values: Floats  # of the parameters
    centre: Floats  # of their prior
    pulls: Floats  # the shift of the intercepts, on what is viewed
    flow: Floats  # where a model that moves with the flow is frozen; else empty
    unexplained: Floats  # of the counts
    unseen: Floats  # 1 for a count that was never told
    fleet: float = 1.0  # the players for each of the model's. What is seen is divided by it.
    doubt: float = 0.0
    highest: float = 0.0  # of the recent tolls
    trial: int = 0  # the days since the tolls first changed, up to 3

    @classmethod
    def start(cls, guide: Guide, tolls: Floats) -> Self:
        none, zeros, values = np.empty(0), np.zeros_like(tolls), np.zeros(guide.parameters.size)
        diary = Diary(np.empty((0, tolls.size)), np.empty((0, tolls.size)), none)
        past = diary, Habits.guessed(0.0), Standing()
        return cls(tolls, tolls, *past, values, values, zeros, none, zeros, zeros + 1)

    @property
    def sees_noise(self) -> bool:
        return self.trial > 1 and self.habits.known_rate != 1

    def game(self, guide: Guide) -> Game:
        """The model as mended so far."""
        shift = view_of(guide, self.diary).charged(self.pulls)
        return guide.parameters.applied(guide.at(self.flow), self.values, shift)

    def updated(
        self, guide: Guide, posted: Floats, usage: Floats, flow: Floats | None, ceiling: Floats
    ) -> Guided:
        """A missing count is NaN. Once the model has failed, the tolls are the best so far."""
        counts = usage / guide.counts.units
        now = self if self.diary.rounds else self._begun(guide, posted, counts, flow)
        now, reading = now._with_day(guide, posted, counts, flow)
        excesses = reading.excesses(ceiling)
        now = now._judged(reading, float(excesses[-1]))
        if not now.standing.has_failed:
            now, estimate, feasible = (
                now._refrozen(reading)._refitted(reading)._solved(reading, 0, ceiling)
            )
            if not feasible:
                now = replace(
                    now, standing=replace(now.standing, strikes=self.standing.strikes + 1)
                )
            now = now._advising(posted, posted if estimate is None else estimate)
        if now.standing.has_failed:
            now = replace(now, tolls=now.diary.tolls[np.argmin(excesses)])
        return replace(now, tolls=np.minimum(now.tolls, ceiling))

    def error_bars(self, guide: Guide, level: float, ceiling: Floats) -> tuple[Floats, Floats]:
        """Each way in which the target may be off is tried, and the tolls are solved again."""
        from scipy.special import stdtrit  # noqa: PLC0415 - slow to import

        if self.diary.rounds < 3:
            return np.zeros_like(ceiling), ceiling.copy()
        reading = self._read(guide)

        def tolls(error: Floats | float, doubt: float = self.doubt) -> Floats:
            found = replace(self, doubt=doubt)._solved(reading, error, ceiling)[1]
            return self.estimate if found is None else found

        errors, centre = reading.errors(), tolls(0)
        moves = np.array([tolls(sign * error) for error in errors for sign in (1, -1)]) - centre
        further = (_EXTRAPOLATION * (self.estimate - self.diary.tolls[-1])) ** 2
        further += (tolls(0, _MORE_DOUBT * self.doubt) - centre) ** 2
        below, above = (
            _WIDER
            * stdtrit(len(errors), (1 + level) / 2)
            * np.sqrt(2 * np.mean(part**2, axis=0) + further)
            for part in (np.minimum(moves, 0), np.maximum(moves, 0))
        )
        return np.maximum(self.estimate - below, 0), np.minimum(self.estimate + above, ceiling)

    def _begun(self, guide: Guide, posted: Floats, counts: Floats, flow: Floats | None) -> Self:
        view, seen = (guide.counts, counts) if flow is None else (View(), flow.ravel())
        fleet = guide.fleet(view, seen, posted)
        counts, seen = counts / fleet, seen / fleet
        if flow is not None:
            seen = guide.denoised(seen, guide.game, posted)
        values, spread = guide.level_fit(view, seen, posted, self.values, _FIRST_STEPS)
        game = guide.parameters.applied(guide.game, values, 0)
        (found,) = guide.predictions(game, posted[None])
        # One day of counts cannot tell noise from the model's error, so each is given half.
        noise = spread / 2
        if flow is not None:
            noise = float(np.mean(((counts - guide.counted(seen)) / noise_shape(counts)) ** 2))
        width = counts.size + (0 if flow is None else seen.size)
        return replace(
            self,
            diary=replace(self.diary, seen=np.empty((0, width))),
            habits=Habits.guessed(noise),
            values=values,
            centre=values,
            pulls=np.zeros(seen.size),
            fleet=fleet,
            standing=Standing.first(counts * fleet, guide.counted(found.flow) * fleet),
            doubt=_DOUBT * doubt_of(game, found.flow),
        )

    def _with_day(
        self, guide: Guide, posted: Floats, counts: Floats, flow: Floats | None
    ) -> tuple[Self, Reading]:
        now, missing, seen = self, np.isnan(counts), np.nan_to_num(counts) / self.fleet
        if self.diary.has_flows and flow is not None:
            seen = np.append(seen, guide.denoised(flow / self.fleet, self.game(guide), posted))
        elif self.diary.has_flows:  # from now on it goes by the counts alone
            diary = replace(self.diary, seen=self.diary.seen[:, : seen.size])
            habits = replace(self.habits, noises=self.habits.noises[:, [0, 0, 0]])
            now = replace(self, diary=diary, habits=habits, pulls=np.zeros(seen.size))
        stands = bool((posted == self.diary.tolls[-1:]).all())
        trial = min(self.trial + (self.trial > 0 or not stands), 3)
        now = replace(now, diary=now.diary.with_day(posted, seen), trial=trial)
        reading = now._read(guide).filled(missing, (self.unseen > 0) & ~missing, self.unexplained)
        reading = reading.with_habits(~missing, trial == 2 and stands)
        habits = replace(reading.habits, rate=reading.weighing.rate)
        return replace(
            now, diary=reading.diary, habits=habits, unseen=self.unseen * missing
        ), reading

    def _read(self, guide: Guide) -> Reading:
        bounds = guide.limits.b / self.fleet
        return Reading.of(guide, self.game(guide), bounds, self.diary, self.habits)

    def _judged(self, reading: Reading, excess: float) -> Self:
        whole = norm(self.diary.tolls[-1]) >= _WHOLE * norm(self.estimate)
        step = self.habits.rate * (whole and self.trial > 2)
        noise = reading.noise.raw * (1 + reading.weighing.drift) * reading.working.sum()
        return replace(self, standing=self.standing.after(excess, noise, step))

    def _anchor(self, reading: Reading, error: Floats | float) -> Anchor:
        guide, view, viewed = reading.guide, view_of(reading.guide, self.diary), reading.viewed
        variance = reading.share * reading.noise.viewed * reading.shape[viewed] ** 2
        if not self.diary.has_flows:
            variance += _YIELD * reading.shape**2 * np.abs(self.unexplained)
            variance[(self.unseen > 0) | view.blind] = np.inf
        game = guide.parameters.applied(guide.at(self.flow), self.values, 0)
        surcharge, target = guide.surcharge(self.diary.tolls[-1]), (reading.target + error)[viewed]
        if guide.moves and self.diary.has_flows:  # a mean of flows need not be one in this game
            target = denoised(game, target, reading.found[-1])
        return anchored(game, surcharge, view, target, variance, self.pulls, self.doubt)

    def _refrozen(self, reading: Reading) -> Self:
        if not reading.guide.moves:
            return self
        if self.diary.has_flows:
            return replace(self, flow=np.maximum(reading.target[reading.viewed], 0))
        now = self
        for _ in range(1 if self.flow.size else _REFREEZES):
            now = replace(now, flow=now._anchor(reading, 0).equilibrium.flow.ravel())
        return now

    def _refitted(self, reading: Reading) -> Self:
        now, guide, rounds, clean = self, reading.guide, self.diary.rounds, self.habits.known_rate
        if rounds in _LEVEL_ROUNDS and not (clean or self.diary.has_flows):
            seen, tolls = np.where(self.unseen > 0, np.nan, reading.target), self.diary.tolls[-1]
            centre, _ = guide.level_fit(guide.counts, seen, tolls, self.centre, 2)
            now = replace(self, centre=centre, values=self.values + centre - self.centre)
        due = (clean and rounds < _FIT_AGAIN) or rounds in _FIT_ROUNDS or rounds % _FIT_AGAIN == 0
        return now._fitted_to_changes(reading) if due else now

    def _fitted_to_changes(self, reading: Reading) -> Self:
        guide, viewed = reading.guide, reading.viewed
        shape, unmixing = reading.shape[viewed], np.linalg.inv(reading.weighing.mixing)
        changes = (reading.predicted - reading.predicted[-1])[:, viewed]
        misfits = (unmixing @ self.diary.seen - reading.target)[:, viewed] - changes
        noise = reading.noise.viewed * (unmixing**2 @ (1 / self.diary.days) + reading.share)
        usual = _SHARED_ERROR**2 * np.mean((changes / shape) ** 2, axis=1)
        variances = np.outer(noise + usual, shape**2) + (_FIT_ERROR * changes) ** 2
        weights = 1 / np.sqrt(variances + (misfits / _OUTLIER) ** 2)
        if not self.diary.has_flows:
            weights[:, self.unseen > 0] = 0
        news = np.sum((weights * changes) ** 2, axis=1)
        favoured = news * np.linspace(1, 2, news.size)  # later spells lie nearer the answer
        chosen = [i for i in np.argsort(-favoured)[:_FIT_DAYS] if news[i] > 1]
        if not chosen:
            return self
        anchor, view = self._anchor(reading, 0), view_of(guide, self.diary)
        days = [Day(reading.found[i], weights[i]) for i in chosen]
        change = Jacobian(reading.game, guide.parameters, view, days, ROUGH, anchor)
        misfit = (weights * misfits)[chosen].ravel()
        step = least_squares(change, misfit, self.values - self.centre, _FIT_DEPTH)
        values = self.values + limited(guide.parameters, step, _FIT_STRIDE)
        return replace(self, values=values, pulls=anchor.pulls)

    def _solved(
        self, reading: Reading, error: Floats | float, ceiling: Floats
    ) -> tuple[Self, Floats | None, bool]:
        """With this error added to the target. Also gives what `Guide.least_tolls` does."""
        now, guide, counted = self, reading.guide, reading.counted
        for _ in range(2):
            now = replace(now, pulls=now._anchor(reading, error).pulls)
        game, units = now.game(guide), guide.counts.units
        counts = guide.counted(guide.predictions(game, self.diary.tolls[-1:])[0].flow)
        # What is left is noise if the dynamics are right. All that is more than that is kept.
        left = ((reading.target + error)[counted] - counts) * (self.unseen == 0)
        sizes = (left / reading.shape[counted]) ** 2 / (reading.share * reading.noise.raw) + 1e-100
        unexplained = left * np.maximum(max(1 - 2 / sizes.mean(), 0), 1 - _OUTLIER**2 / sizes)
        bounds = reading.bounds - unexplained * units
        tolls, feasible = guide.least_tolls(game, bounds, counts * units, ceiling)
        return replace(now, unexplained=unexplained), tolls, feasible

    def _advising(self, posted: Floats, estimate: Floats) -> Self:
        """The first tolls are low and stand for two days, and later ones rise by bounded steps."""
        highest = max(float(posted.max()), self.highest / 2)
        slowed = min(_RAMP / max(self.diary.rounds - 1, 1), 1)
        most = highest * (2 if self.habits.known_rate == 1 else 1 + slowed)
        if self.standing.strikes:  # a model that has just been wrong may set no new record
            most = highest
        tolls = np.minimum(self._hastened(posted, estimate), most or _FIRST_SHARE * estimate.max())
        if self.trial < 2:
            tolls = posted if self.trial else posted + _FIRST_SHARE * (estimate - posted)
        return replace(self, tolls=tolls, estimate=estimate, highest=highest)

    def _hastened(self, posted: Floats, estimate: Floats) -> Floats:
        """A secant step, where exact responses make the model creep along one line or swing."""
        if not self.habits.known_rate or self.trial < 3:
            return estimate
        before, now = self.estimate - self.diary.tolls[-2], estimate - posted
        sizes = norm(before), norm(now)
        in_line = abs(before @ now) > _IN_LINE * sizes[0] * sizes[1]
        whole = norm(posted) >= _WHOLE * norm(self.estimate)
        if not (whole and in_line and sizes[1] > _SLOW * sizes[0]):
            return estimate
        ratio = min(float(now @ before) / sizes[0] ** 2, _MOST_HASTE / (_MOST_HASTE + 1))
        leap = ratio / (1 - ratio) * (estimate - self.estimate)
        return np.maximum(
            estimate + leap * min(_LONGEST_HASTE * norm(posted) / (norm(leap) or 1), 1), 0
        )
