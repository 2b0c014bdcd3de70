"""What a player pays, as a function of the mass that it shares a pair, a state or a load with.

Each cost serves as a game's `cost`, as its `state_cost`, and in `Loads`. Parameters are copied, and
broadcast by NumPy's rules to the shape of the amounts that they apply to. On a pair or a state, an
intercept of ``np.inf`` forbids it.
"""

from __future__ import annotations

from mdpcg.costs._kinds import BPR, Affine, Cost, Custom, Log, Potential, Power

__all__ = ["BPR", "Affine", "Cost", "Custom", "Log", "Potential", "Power"]
