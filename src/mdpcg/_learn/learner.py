"""Learn tolls from the players' responses alone, one round at a time."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mdpcg._base import checks
from mdpcg._base.checks import Floats
from mdpcg._io import archive
from mdpcg._io.writing import StrPath
from mdpcg._learn import storage as _storage
from mdpcg._learn.linearization import Meter
from mdpcg._learn.model_based.model import Guide, Model
from mdpcg._learn.response import Response
from mdpcg._learn.run import History, LearningMethod, Run, RunStatus, with_error_bars
from mdpcg._learn.state import COLUMNS, METHODS, Day, Ledger, Setup, grows_without_bound
from mdpcg._model.constraints import Constraints, by_row, layout_of
from mdpcg._model.convex import Limits, outline_of, require_limits, usage_of
from mdpcg._model.game import Game
from mdpcg._model.results import ConvergenceWarning

_Learner = TypeVar("_Learner", bound="TollLearner")

_ROUNDS_UNDER_NOISE = 5  # in a row that must meet `tol`, since one may do so by luck


class TollLearner:
    """Ask for tolls, post them, tell it what the players did, and repeat.

    Without a `model` it never sees a game or its costs.

    Args:
        limits: The limits to enforce, which may be `ConvexConstraints`.
        method: ``"adaptive"`` needs no step and copes with noise, lag and drift.
            ``"dual_ascent"`` is Algorithm 1
            of Li et al. (arXiv:1907.08912), and ``"accelerated"`` the fast gradient method.
        step: For the last two. `safe_step` gives the largest that the theory covers.
        initial_tolls: The first tolls to post; zero by default.
        ceiling: The most that any toll, or each, may be.
        tol: The run is finished once every row is within this share of its bound, or under it
            without a toll, or over it at the ceiling; under noise, for five rounds in a row. For a
            bound of 0 the share is of the row's largest usage so far.
        model: A rough guess at the players' game, or a `rideshare.City`. The learner mends its
            costs from what it sees, and needs far fewer rounds. It takes linear limits.
        max_rise: The most that any toll, or each, may rise from one round to the next.

    >>> learner = TollLearner(Constraints([[1, 0]], [0.25]))
    >>> for day in range(8):
    ...     (toll,) = learner.ask()
    ...     learner.tell(usage=[max(0.5 - toll / 2, 0)])
    >>> learner.estimate.round(3)
    array([0.5])
    """

    def __init__(
        self,
        limits: Limits,
        *,
        method: LearningMethod = "adaptive",
        step: float | None = None,
        initial_tolls: ArrayLike | None = None,
        ceiling: ArrayLike | None = None,
        tol: float | None = None,
        model: Model | None = None,
        max_rise: ArrayLike | None = None,
    ) -> None:
        require_limits("limits", limits)
        if model is not None and not isinstance(limits, Constraints):
            raise TypeError("A model needs linear limits. Leave it out for ConvexConstraints.")
        self._meter, limits = Meter(limits), outline_of(limits)
        checks.require_choice("method", method, tuple(METHODS))
        if (method == "adaptive") != (step is None):
            raise ValueError(
                "method='adaptive' finds its own step: leave out step=, or choose another method."
                if method == "adaptive"
                else f"method={method!r} needs step=. See mdpcg.safe_step, or use 'adaptive'."
            )
        if method != "adaptive" and not (model is None and max_rise is None):
            raise ValueError(
                f"method={method!r} is the paper's, and takes neither model= nor max_rise=. Use "
                "'adaptive'."
            )
        top = by_row(limits, "ceiling", np.inf if ceiling is None else ceiling, infinite=True)
        first = by_row(limits, "initial_tolls", 0 if initial_tolls is None else initial_tolls)
        checks.require("ceiling", top, top >= 0, "a toll cannot be negative")
        checks.require_non_negative("initial_tolls", first, "a toll")
        checks.require("initial_tolls", first, first <= top, "that is above the ceiling")
        self._setup = Setup(
            limits,
            method,
            0.0 if step is None else checks.positive("step", step),
            0.0 if tol is None else checks.positive("tol", tol),
            np.where(limits.b < np.inf, first, 0.0),
            top,
            _checked_rise(limits, max_rise),
            None if model is None or not len(limits) else Guide(model, limits),
        )
        self._ledger = Ledger.start(self._setup)
        self._history = np.empty((0, len(COLUMNS)))  # rows past the ledger's rounds are spare

    def ask(self) -> Floats:
        """The tolls to post. They stay the same until the next `tell`."""
        return self._ledger.advice(self._setup).copy()

    def tell(
        self,
        *,
        flow: ArrayLike | Response | None = None,
        usage: ArrayLike | None = None,
        epsilon: float | None = None,
        tolls: ArrayLike | None = None,
        missing: ArrayLike | None = None,
    ) -> None:
        """Report the response to the tolls of `ask`. If this raises, nothing has changed.

        Args:
            flow: The players' flow, or an oracle's `Response`.
            usage: In place of `flow`, just ``A @ flow.ravel()``: a count for each limit. A floor is
                a cap with both sides negated, so give minus its count.
            epsilon: A bound on the response's gap, if one is known.
            tolls: Those that were really posted, if they were rounded or otherwise not as asked.
            missing: True for each entry of `usage` that was not counted, and so is ignored.

        Warns:
            ConvergenceWarning: If the tolls seem to grow without bound, or the model is dropped.
        """
        self._tell(flow, usage, epsilon, None, tolls, missing)

    def _tell(
        self,
        flow: ArrayLike | Response | None,
        usage: ArrayLike | None,
        epsilon: float | None,
        measure: Callable[[Ledger], dict[str, float]] | None,
        tolls: ArrayLike | None = None,
        missing: ArrayLike | None = None,
    ) -> Floats | None:
        """Returns the checked flow."""
        sampled = False
        if isinstance(flow, Response):
            epsilon = flow.epsilon if epsilon is None else epsilon
            sampled = bool(flow.sampled)
            flow = flow.flow
        limits = self._setup.limits
        if flow is not None and missing is not None:
            raise TypeError("missing= marks entries of usage=, so it cannot go with flow=.")
        if flow is not None and usage is None:
            seen = self._checked_flow(flow)
            counts = usage_of(self._meter.limits, seen)
        elif usage is not None and flow is None:
            seen, counts = None, _checked_usage(limits, usage, missing)
            _warn_of_unsigned_floors(limits, counts)
        else:
            raise TypeError("A response needs either flow= or usage=, and not both.")
        accuracy = np.nan if epsilon is None else checks.non_negative("epsilon", epsilon)

        posted = self.ask() if tolls is None else by_row(limits, "tolls", tolls)
        checks.require_non_negative("tolls", posted, "a toll")

        meter = self._meter.after(posted, seen)
        lagging = meter if epsilon is None else None
        ledger, entries = self._ledger.after(
            self._setup, Day(posted, counts, seen, accuracy), lagging
        )
        entries |= {"epsilon": accuracy, "sampled": sampled, **(measure(ledger) if measure else {})}
        if len(self._history) < ledger.rounds:
            self._history = np.vstack([self._history, np.empty((ledger.rounds, len(COLUMNS)))])
        self._history[ledger.rounds - 1] = [entries.get(name, np.nan) for name in COLUMNS]
        self._warn_of_growth(ledger.rounds)
        if self._ledger.guided and not ledger.guided:
            warnings.warn(
                f"After {ledger.rounds} rounds the model has predicted the counts badly, or "
                "cannot meet the limits at all. The learner goes on without it. Check the model's "
                "units and number of players, and that the tolls were really charged.",
                ConvergenceWarning,
                stacklevel=3,
            )
        self._ledger, self._meter = ledger, meter
        return seen

    def _checked_flow(self, flow: ArrayLike) -> Floats:
        limits, so_far = self._setup.limits, self._ledger.flow_sum
        seen, known = checks.floats("flow", flow), self._meter.flow if so_far is None else so_far
        guide = self._setup.guide
        shape = guide.game.shape if guide else layout_of(limits).flow_shape
        shape = shape if known is None else known.shape
        width = limits.A.shape[1] or math.prod(shape or seen.shape)  # convex limits do not know
        if seen.size != width or (
            seen.ndim > 1 and shape and len(shape) > 1 and seen.shape != shape
        ):
            raise ValueError(
                f"flow has shape {seen.shape}, but these limits are on flows of "
                + (f"shape {shape}." if shape else f"{width} entries.")
            )
        checks.require_finite("flow", seen)
        return seen.reshape(shape or seen.shape)

    def _warn_of_growth(self, rounds: int) -> None:
        """Looks only when the tolls' norm passes a power of two, so a long run stays linear."""
        columns = dict(zip(COLUMNS, self._history[:rounds].T, strict=True))
        before, now = (math.frexp(size)[1] for size in columns["posted_norm"][[rounds - 2, -1]])
        if now <= before or (columns["warned"] == 1).any() or not grows_without_bound(columns):
            return
        columns["warned"][-1] = 1
        warnings.warn(
            f"After {rounds} rounds the tolls keep growing (norm {columns['toll_norm'][-1]:.3g}) "
            f"and the violation ({columns['violation'][-1]:.3g}) has stopped falling. The limits "
            "may be impossible to meet, or need far higher tolls than these. Check or loosen them.",
            ConvergenceWarning,
            stacklevel=4,
        )

    @property
    def estimate(self) -> Floats:
        """The best estimate of the minimum tolls. Once `tol` is met, the tolls that met it."""
        ledger = self._ledger
        return (ledger.estimate if self.status == "unfinished" else ledger.posted).copy()

    def error_bars(self, level: float = 0.9) -> tuple[Floats, Floats]:
        """For each toll, bounds that hold the true one with about this chance. It needs a `model`.

        They take some sixty solves, and are as wide as can be before the third round.
        """
        return error_bars_of(self._setup, self._ledger, level)

    @property
    def model(self) -> Game | None:
        """The model with its costs as mended so far. None without one, or once it is dropped."""
        guide, guided = self._setup.guide, self._ledger.guided
        return guided.game(guide) if guide and guided else None

    @property
    def surcharge(self) -> Floats | None:
        """What the tolls of `ask` add to each entry of the flat flow.

        `ConvexConstraints` are read at a mean of the recent flows, so this is None until the
        learner has been told one. The tolls then stand until that mean has caught up with the
        players. A response that comes with an `epsilon` counts as needing no such wait.
        """
        return self._meter.surcharge(self.ask())

    @property
    def rounds(self) -> int:
        """How many responses it has been told."""
        return self._ledger.rounds

    @property
    def status(self) -> RunStatus:
        """As in `Run`."""
        tol, recent = self._setup.tol, self._recent(_ROUNDS_UNDER_NOISE)
        needed = _ROUNDS_UNDER_NOISE if self._ledger.sees_noise or recent["sampled"].any() else 1
        if tol == 0 or self.rounds < needed or recent["residual"][-needed:].max() > tol:
            return "unfinished"
        return "converged" if recent["worst_excess"][-1] <= tol else "at_ceiling"

    def _recent(self, rounds: int) -> dict[str, Floats]:
        rows = self._history[max(self.rounds - rounds, 0) : self.rounds]
        return dict(zip(COLUMNS, rows.T, strict=True))

    @property
    def run(self) -> Run:
        """The run so far, as `learn_tolls` returns it."""
        setup, ledger, columns = self._setup, self._ledger, self._columns()
        run = Run(
            estimate=self.estimate,
            tolls=self.ask(),
            average_tolls=ledger.toll_sum / ledger.rounds if ledger.rounds else self.ask(),
            average_flow=None if ledger.flow_sum is None else ledger.flow_sum / ledger.rounds,
            rounds=ledger.rounds,
            history=History(**{item.name: columns[item.name].copy() for item in fields(History)}),
            status=self.status,
            method=setup.method,
            step=setup.step or None,
            _limits=self._meter.limits,
            _initial_tolls=setup.initial_tolls,
            _columns=columns,
        )
        return with_error_bars(run, partial(error_bars_of, setup, ledger)) if ledger.guided else run

    def _columns(self) -> dict[str, Floats]:
        return {name: column.copy() for name, column in self._recent(self.rounds).items()}

    def save(self, path: StrPath) -> None:
        """Write the whole state, limits included. A failed write leaves the old file as it was."""
        archive.write(path, _storage.KIND, _storage.VERSION, arrays_of(self))

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Read a saved learner. It goes on exactly as the original would have."""
        return from_arrays(cls, path, archive.read(path, _storage.KIND, _storage.VERSION))

    def __repr__(self) -> str:
        return (
            f"TollLearner(method={self._setup.method!r}, limits={len(self._setup.limits)}, "
            f"rounds={self.rounds})"
        )


def error_bars_of(setup: Setup, ledger: Ledger, level: float) -> tuple[Floats, Floats]:
    level = checks.real_number("level", level, lambda p: 0 < p < 1, "lie between 0 and 1")
    if not (setup.guide and ledger.guided):
        lack = "dropped its model" if setup.guide else "was given no model="
        raise ValueError(f"Error bars need a model, but this learner {lack}.")
    return ledger.guided.error_bars(setup.guide, level, setup.ceiling)


def _checked_rise(limits: Constraints, max_rise: ArrayLike | None) -> Floats:
    rise = by_row(limits, "max_rise", np.inf if max_rise is None else max_rise, infinite=True)
    checks.require("max_rise", rise, rise > 0, "it must be positive. To bar a toll, use ceiling=0")
    return rise


def _checked_usage(limits: Constraints, usage: ArrayLike, missing: ArrayLike | None) -> Floats:
    """With NaN where it is missing."""
    if missing is None:
        return by_row(limits, "usage", usage, scalar=False)
    mask, counts = np.asarray(missing), checks.floats("usage", usage)
    if mask.dtype != bool or mask.shape != counts.shape:
        raise ValueError(f"missing must hold True or False in the shape of usage, {counts.shape}.")
    return np.where(mask, np.nan, by_row(limits, "usage", np.where(mask, 0, counts), scalar=False))


def _warn_of_unsigned_floors(limits: Constraints, usage: Floats) -> None:
    """No flow gives a row without positive entries a positive usage. Noise may, but not by much."""
    for row in np.flatnonzero((limits.b < 0) & (usage > -limits.b / 2) & (limits.A.shape[1] > 0)):
        if (limits.A.data[limits.A.indptr[row] : limits.A.indptr[row + 1]] <= 0).all():
            warnings.warn(
                f"usage[{row}] is positive, but that row is a floor, whose usage is minus its "
                "count. Negate it, or the tolls will grow without bound.",
                RuntimeWarning,
                stacklevel=4,
            )
            return


# `tell` for `learn_tolls`. It also takes a measure for the history, and returns the checked flow.
tell_and_measure = TollLearner._tell


def setup_of(learner: TollLearner) -> Setup:
    return learner._setup


def is_guided(learner: TollLearner) -> bool:
    return learner._ledger.guided is not None


def bound_rise(learner: TollLearner, max_rise: float) -> None:
    """From the next `ask` on."""
    setup = learner._setup
    learner._setup = replace(setup, max_rise=_checked_rise(setup.limits, max_rise))


def arrays_of(learner: TollLearner) -> archive.Arrays:
    """Its whole state, as entries of a file."""
    if not isinstance(learner._meter.limits, Constraints):
        raise TypeError(
            "A learner with ConvexConstraints cannot be saved, since a file holds only numbers and "
            "text. Pickle it instead."
        )
    return _storage.pack(learner._setup, learner._ledger, learner._columns())


def from_arrays(kind: type[_Learner], path: StrPath, arrays: archive.Arrays) -> _Learner:
    learner = kind.__new__(kind)
    learner._setup, learner._ledger, learner._history = _storage.unpack(path, arrays)
    learner._meter = Meter(learner._setup.limits)
    return learner
