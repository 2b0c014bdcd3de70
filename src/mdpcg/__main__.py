"""``python -m mdpcg``"""

from __future__ import annotations

from mdpcg.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
