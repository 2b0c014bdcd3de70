"""Save and load games, cities and results."""

from __future__ import annotations

from mdpcg.storage._tree import load, save

__all__ = ["load", "save"]
