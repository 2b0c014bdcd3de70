"""Module paths of earlier releases, which programs may still import."""

from __future__ import annotations

import importlib
import sys

from mdpcg.tolling._solver import Solver
from mdpcg.tolling._within import solve_within

_MOVED = {
    **{name: f"_model.{name}" for name in ("classes", "constraints", "game", "loads", "results")},
    **{name: f"_solve.{name}" for name in ("batches", "equilibrium", "welfare")},
    **{name: f"_evaluate.{name}" for name in ("scoring", "simulation")},
    **{
        f"tolling.{name}": f"tolling._{name}"
        for name in ("conflicts", "minimum", "sweep", "uniqueness")
    },
    **{
        f"tolling.{name}": f"_learn.{name}"
        for name in ("bounds", "learner", "loop", "response", "run")
    },
}


def keep_old_paths() -> None:
    """Make each old path another name for today's module."""
    for old, new in _MOVED.items():
        module = sys.modules[f"mdpcg.{old}"] = importlib.import_module(f"mdpcg.{new}")
        parent, _, name = f"mdpcg.{old}".rpartition(".")
        setattr(sys.modules[parent], name, module)
    # These have since left their old modules.
    vars(sys.modules["mdpcg.equilibrium"])["Solver"] = Solver
    vars(sys.modules["mdpcg.tolling.minimum"])["solve_within"] = solve_within
