"""Find the smallest tolls that cap the idle drivers of a saved city, or the states of a game."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

from mdpcg.cli import _schedules, _tolling

render = _tolling.render


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _tolling.add_model(parser)
    _schedules.add_caps(parser)


def run(options: argparse.Namespace) -> dict[str, Any]:
    started, places = time.perf_counter(), _tolling.load_places(options.file)
    caps = _schedules.caps(options, _schedules.Grid(places.ids, places.names, places.times))
    if places.city is None and options.caps is None:
        caps[0] = np.inf  # no toll can move the initial mass
    limit = (
        f"with the caps of {Path(options.caps).name}"
        if options.caps
        else f"at most {options.cap:g} {'idle ' * bool(places.city)}in each"
    )
    title = f"{Path(options.file).name}: {places.describe()}, {limit}"
    report = _tolling.run(
        places, caps, title, options.out, started, tol=options.tol, threads=options.threads
    )
    return {"cap": options.cap, **report}
