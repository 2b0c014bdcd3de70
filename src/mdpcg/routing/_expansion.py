"""A road network as a game in which drivers choose one link at each stage."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from mdpcg._model.game import Game
from mdpcg._model.loads import Loads
from mdpcg._model.transitions import require_size
from mdpcg.costs._curves import Curves
from mdpcg.costs._kinds import Affine, Derived
from mdpcg.routing._graph import Graph


def link_game(graph: Graph, curves: Curves, is_open: NDArray[np.bool_], horizon: int) -> Game:
    """Each destination has a copy of the nodes and links, and one more pair for having arrived."""
    sources, layout = graph.sources, graph.layout
    goals, copy_of_trip = np.unique(sources.destinations, return_inverse=True)
    links, nodes = graph.tails.size, graph.nodes.size
    pairs, states = goals.size * (links + 1), goals.size * nodes
    require_size((horizon, pairs), states)

    goal, first = goals[:, None], nodes * np.arange(goals.size)[:, None]
    tails, heads = (np.hstack([np.tile(ends, (goals.size, 1)), goal]) for ends in layout[:2])
    allowed = (tails != goal) & ((layout.through[heads] > 0) | (heads == goal))
    allowed[:, :-1] &= is_open
    allowed[:, -1] = True
    intercept = np.tile(np.where(allowed, 0, np.inf).ravel(), (horizon, 1))
    intercept[-1, (heads != goal).ravel()] = np.inf

    ends = (first + heads).ravel()
    origins = nodes * copy_of_trip + sources.origins.repeat(np.diff(sources.starts))
    usage = sp.kron(np.ones((1, horizon * goals.size)), sp.eye(links, links + 1), format="csr")
    return Game.from_pairs(
        (first + tails).ravel(),
        sp.csr_array((np.ones(pairs), ends, np.arange(pairs + 1)), shape=(pairs, states)),
        np.bincount(origins, sources.volumes, states),
        Affine(0, intercept),
        horizon=horizon,
        loads=Loads(usage, Derived(curves)),
    )
