"""Save and load games, cities and results."""

from __future__ import annotations

from mdpcg.storage._files import load, save

__all__ = ["load", "save"]
