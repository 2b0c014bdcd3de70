"""Shifts a game's intercepts, so that its equilibrium is what was seen.

Suppose that the errors of the costs are normal, with a variance in proportion to their slopes. The
likeliest flow is then the one of least potential plus weighted squared misfit. So one solve finds
it, in any kind of game, and what the misfit charges there is the likeliest shift.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdpcg._base.checks import Floats
from mdpcg._fit.view import View, noise_shape
from mdpcg._model.assembly import derive
from mdpcg._model.game import Game, game_of, model_of, tilted
from mdpcg._model.loads import Loads
from mdpcg._model.results import Equilibrium
from mdpcg._solve.workspace import Stop, Workspace
from mdpcg.costs._curves import Curves
from mdpcg.costs._kinds import Affine, Derived

TIGHT = Stop.checked("newton", 1e-11, 0, 200)  # a weight magnifies the error of the flow
# One pull leaves about this share of a misfit. A firmer one would cost steps and digits, so the
# rest is made up by pulling again, as in the method of multipliers.
_GIVE = 1e-3


class Anchor(NamedTuple):
    pulls: Floats  # the shift, as a charge on each thing that is seen
    equilibrium: Equilibrium
    pulled: Game  # the game with the misfit among its costs
    weights: Floats


def anchored(
    game: Game,
    surcharge: Floats,
    view: View,
    target: Floats,
    variance: Floats,
    earlier: Floats,
    doubt: float,
) -> Anchor:
    """An infinite variance marks what was not seen. `earlier` pulls are a start.

    `doubt` is the variance of a cost's error over its slope, as `doubt_of` gives it.
    """
    give = _GIVE * noise_shape(target) ** 2 * (np.abs(target).mean() or 1) / doubt
    weights = 1 / (variance / doubt + give)
    target = target - give * earlier
    pulled = _pulled(game, view, weights, target)
    found = Workspace(pulled, "newton").run(surcharge, TIGHT)
    return Anchor(weights * (view.of(found.flow) - target), found, pulled, weights)


def _pulled(game: Game, view: View, slopes: Floats, target: Floats) -> Game:
    intercepts, model = -slopes * target, model_of(game)
    if view.matrix is None:
        return tilted(game, (slopes.reshape(game.shape), intercepts.reshape(game.shape)))
    costs = model.costs
    # The core takes a cost on a state's mass many times faster than a load.
    local = (view.states >= 0) & model.terms.has_affine_states
    if local.any():
        own = model.terms.states or Curves.free((game.horizon, game.initial.size))
        scale, intercept = (
            np.bincount(view.states[local], part[local], np.prod(own.shape)).reshape(own.shape)
            for part in (slopes, intercepts)
        )
        own = replace(own, scale=own.scale + scale, intercept=own.intercept + intercept)
        costs = costs._replace(state_cost=Derived(own))
    if (rows := np.flatnonzero(~local & (slopes > 0))).size:
        aside = Loads(view.matrix[rows], Affine(slopes[rows], intercepts[rows]))
        costs = costs._replace(loads=(*costs.loads, aside))
    return game_of(derive(model, model.players, costs))


def crowding_of(game: Game, flow: Floats) -> Floats:
    """About what crowding adds to each flat cost. If it adds nothing, how much the costs differ."""
    terms, allowed = model_of(game).terms, ~model_of(game).forbidden.ravel()
    half, whole = (
        terms.unit_costs(share * flow.reshape(game.shape)).ravel()[allowed] for share in (0.5, 1)
    )
    crowding = np.zeros(flow.size)
    crowding[allowed] = np.abs(2 * (whole - half)) + np.max(game.temperature)
    return crowding if crowding @ flow.ravel() > 0 else crowding + (np.std(whole) or 1)


def doubt_of(game: Game, flow: Floats) -> float:
    """For costs that are each off by about what crowding adds to them."""
    return float(flow.ravel() ** 2 @ crowding_of(game, flow) / flow.sum())
