"""Road networks: traffic assignment, and the least tolls that cap links."""

from __future__ import annotations

from mdpcg.routing._roads import Assignment, Roads
from mdpcg.routing._tntp import read_tntp

__all__ = ["Assignment", "Roads", "read_tntp"]
