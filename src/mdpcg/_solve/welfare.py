"""What the players would do if they cooperated, and what their selfishness costs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from mdpcg._base import checks
from mdpcg._base.checks import Floats
from mdpcg._model.assembly import Costs, derive
from mdpcg._model.game import Game, game_of, model_of
from mdpcg._model.loads import Loads
from mdpcg._model.results import Equilibrium, labelled, warn_if_short
from mdpcg._solve.workspace import Stop, Workspace
from mdpcg.costs._kinds import Derived


@dataclass(frozen=True, eq=False)
class SocialOptimum:
    """The flow of least total cost, and the tolls that bring it about.

    Attributes:
        equilibrium: That flow, as the equilibrium of the game under `tolls`.
        tolls: The marginal-cost tolls, in the flow's shape: what one more player on a pair costs
            all the others. Pass them to `solve` as its surcharge.
        selfish: The equilibrium without tolls.
        social_cost: The least total cost.
        gap: A certified bound on how far `social_cost` is above the true least.
        price_of_anarchy: ``selfish.social_cost / social_cost``. NaN unless the latter is positive,
            since the ratio then means nothing: subtract instead. NaN too if the steps ran out.
    """

    equilibrium: Equilibrium = field(repr=False)
    tolls: Floats = field(repr=False)
    selfish: Equilibrium = field(repr=False)
    social_cost: float
    gap: float
    price_of_anarchy: float


def social_optimum(
    game: Game, *, tol: float = 1e-10, max_steps: int | None = None
) -> SocialOptimum:
    """Minimise the total cost of all players, and compare that with the equilibrium.

    The optimum is the equilibrium under marginal social costs (Beckmann et al., 1956).
    For a `costs.Custom` or a `costs.Potential`, the total cost must be smooth and convex.

    Args:
        game: The game.
        tol: As in `solve`, for both solves. The default is tighter, since the equilibrium's total
            cost may have only half as many correct digits.
        max_steps: As in `solve`.

    >>> from mdpcg.costs import Affine
    >>> pigou = Game([[[1], [1]]], [1], Affine([1, 0], [0, 1]), horizon=1)
    >>> round(social_optimum(pigou).price_of_anarchy, 3)
    1.333
    """
    checks.require_type("game", game, Game)
    if np.any(game.temperature):
        raise ValueError(
            "social_optimum does not work on a game with a temperature, since no tolls make logit "
            "players take only the planner's actions. Use game.replace(temperature=0)."
        )
    stop = Stop.checked("newton", tol, 0, max_steps)
    planned = _with_marginal_costs(game)
    best, selfish = (Workspace(which, "newton").run(None, stop) for which in (planned, game))
    for result in (best, selfish):
        warn_if_short(result, "newton")

    model = model_of(game)
    allowed, tolls = ~model.forbidden, np.zeros(game.shape)
    own, marginal = (
        model_of(which).terms.unit_costs(best.flow)[allowed] for which in (game, planned)
    )
    tolls[allowed] = marginal - own
    least = float(best.flow[allowed] @ own)
    sure = "step_limit" not in (best.status, selfish.status)
    return SocialOptimum(
        equilibrium=labelled(
            best,
            model.labels,
            potential=model.terms.potential(best.flow),
            social_cost=least,
            gap=max(best.gap, best.exploitability),
        ),
        tolls=tolls,
        selfish=selfish,
        social_cost=least,
        gap=best.gap,
        price_of_anarchy=selfish.social_cost / least if least > 0 and sure else math.nan,
    )


def _with_marginal_costs(game: Game) -> Game:
    model = model_of(game)
    terms, shared = model.terms, tuple[Loads, ...]()
    state_cost = None if terms.states is None else Derived(terms.states.marginal())
    if terms.loads is not None:
        shared = (Loads(terms.load_matrix, Derived(terms.loads.marginal())),)
    costs = Costs(Derived(terms.pairs.marginal()), state_cost, shared)
    return game_of(derive(model, model.players, costs))
