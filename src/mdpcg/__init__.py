"""Equilibria and minimum tolls of Markov decision process congestion games."""

from mdpcg import costs, rideshare
from mdpcg.constraints import Constraints, InfeasibleError
from mdpcg.equilibrium import ConvergenceWarning, Equilibrium, Solver, solve
from mdpcg.game import Game
from mdpcg.scoring import Score, score
from mdpcg.tolling.minimum import MinimumTolls, minimum_tolls

__version__ = "0.1.0"

__all__ = [
    "Constraints",
    "ConvergenceWarning",
    "Equilibrium",
    "Game",
    "InfeasibleError",
    "MinimumTolls",
    "Score",
    "Solver",
    "costs",
    "minimum_tolls",
    "rideshare",
    "score",
    "solve",
]
