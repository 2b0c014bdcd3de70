"""Equilibria and minimum tolls of Markov decision process congestion games."""

from mdpcg import costs, examples, kernels, oracles, rideshare, routing
from mdpcg._include import get_include
from mdpcg.batches import solve_many
from mdpcg.classes import ClassResult, MultiClassGame
from mdpcg.constraints import Constraints, InfeasibleError
from mdpcg.equilibrium import Solver, solve
from mdpcg.game import Game
from mdpcg.loads import Loads
from mdpcg.results import ConvergenceWarning, Equilibrium, Progress
from mdpcg.scoring import Score, score
from mdpcg.simulation import Simulation, simulate
from mdpcg.storage import load, save
from mdpcg.tolling.bounds import ConvergenceBounds, convergence_bounds, rounds_needed, safe_step
from mdpcg.tolling.learner import TollLearner
from mdpcg.tolling.loop import learn_tolls
from mdpcg.tolling.minimum import MinimumTolls, minimum_tolls
from mdpcg.tolling.response import Response
from mdpcg.tolling.run import History, Round, Run
from mdpcg.tolling.sweep import CapCurve, sweep_caps
from mdpcg.welfare import SocialOptimum, social_optimum

__version__ = "0.1.0"

__all__ = [
    "CapCurve",
    "ClassResult",
    "Constraints",
    "ConvergenceBounds",
    "ConvergenceWarning",
    "Equilibrium",
    "Game",
    "History",
    "InfeasibleError",
    "Loads",
    "MinimumTolls",
    "MultiClassGame",
    "Progress",
    "Response",
    "Round",
    "Run",
    "Score",
    "Simulation",
    "SocialOptimum",
    "Solver",
    "TollLearner",
    "convergence_bounds",
    "costs",
    "examples",
    "get_include",
    "kernels",
    "learn_tolls",
    "load",
    "minimum_tolls",
    "oracles",
    "rideshare",
    "rounds_needed",
    "routing",
    "safe_step",
    "save",
    "score",
    "simulate",
    "social_optimum",
    "solve",
    "solve_many",
    "sweep_caps",
]
