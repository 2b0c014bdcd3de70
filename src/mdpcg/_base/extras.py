"""Optional dependencies."""

from __future__ import annotations

import importlib.util
import sys

_PACKAGES = {"python_calamine": "python-calamine"}


def _is_there(name: str) -> bool:
    return bool(sys.modules[name] if name in sys.modules else importlib.util.find_spec(name))


def require(purpose: str, extra: str, *modules: str) -> None:
    missing = [_PACKAGES.get(name, name) for name in modules if not _is_there(name)]
    if missing:
        raise ImportError(
            f"{purpose} needs the extra mdpcg[{extra}]. Run: pip install {' '.join(missing)} (or, "
            f"in mdpcg's folder, pip install '.[{extra}]')"
        )
