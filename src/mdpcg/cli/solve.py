"""Find where the players of a saved city or game end up without tolls."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any

from mdpcg.cli import _tolling

add_arguments, render = _tolling.add_model, _tolling.render


def run(options: argparse.Namespace) -> dict[str, Any]:
    started, places = time.perf_counter(), _tolling.load_places(options.file)
    title = f"{Path(options.file).name}: {places.describe()}, without tolls"
    return _tolling.run(
        places, None, title, options.out, started, tol=options.tol, threads=options.threads
    )
