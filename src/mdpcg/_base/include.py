"""Where the C++ headers are."""

from __future__ import annotations

from pathlib import Path


def get_include() -> str:
    """The folder to add to a C++ or Cython build's include path.

    For CMake, add it to ``CMAKE_PREFIX_PATH`` and call ``find_package(mdpcg)``.
    """
    package = Path(__file__).resolve().parents[1]
    shipped = package / "include"
    return str(shipped if shipped.is_dir() else package.parents[1] / "csrc" / "include")
