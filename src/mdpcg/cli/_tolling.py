"""What `demo`, `solve` and `toll` share: solving, the summary, and the files of `--out`."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

from mdpcg._base import extras
from mdpcg._base.checks import Floats
from mdpcg._model.constraints import Constraints, InfeasibleError
from mdpcg._model.game import Game
from mdpcg._solve.equilibrium import solve
from mdpcg.cli._output import printable, writable_folder
from mdpcg.report import _exports
from mdpcg.report._comparison import Comparison, Places, signed
from mdpcg.rideshare import City
from mdpcg.storage import load
from mdpcg.tolling._minimum import minimum_tolls

_ZONES_SHOWN = 8


def add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", "-o", metavar="FOLDER", help="write the tables and a report there")


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a city from `mdpcg build`, or a game from mdpcg.save")
    parser.add_argument("--tol", type=float, default=1e-8, help="the relative gap (default: 1e-8)")
    parser.add_argument("--threads", type=int, default=1, help="for a large game (default: 1)")
    add_out(parser)


def load_places(path: str) -> Places:
    model = load(path)
    if not isinstance(model, Game | City):
        raise ValueError(f"{path} holds a {type(model).__name__}, not a game or a city.")
    return Places.of(model)


def run(
    places: Places, caps: Floats | None, title: str, out: str | None, started: float, **options: Any
) -> dict[str, Any]:
    if out is not None:
        extras.require("The report", "city", "plotly")
        folder = writable_folder(out)
    result = _compare(places, caps, options)
    report = {"title": title, **_summary(result), "seconds": time.perf_counter() - started}
    return report | {"files": [] if out is None else _write(folder, result, title)}


def _compare(places: Places, caps: Floats | None, options: dict[str, Any]) -> Comparison:
    free, count = solve(places.game, **options), len(places.ids)
    if caps is None:
        return Comparison(places, free)
    limits = Constraints.state_caps(places.game, caps, states=np.arange(count))
    try:
        return Comparison(places, free, caps, minimum_tolls(places.game, limits, **options))
    except InfeasibleError as error:
        stage, place = divmod(error.rows[0], count)
        others = f" and {len(error.rows) - 1} more" if len(error.rows) > 1 else ""
        who, where = ("drivers", "each zone") if places.city else ("players", "that state")
        raise ValueError(
            f"no tolls can hold {'idle ' * bool(places.city)}{who} to {caps[stage, place]:g}: the "
            f"cap cannot be met in {places.names[place]} at {places.times[stage]}{others}. Raise "
            f"--cap or --caps; {where} starts with {places.game.initial[place]:.1f} {who}."
        ) from error


def _summary(result: Comparison) -> dict[str, Any]:
    places, final, tolls = result.places, result.final, result.tolls
    summary = {
        "kind": "city" if places.city else "game",
        "drivers": places.game.mass,
        "zones": len(places.ids),
        "stages": len(places.times),
        "busiest_zones": [
            {
                "zone": places.ids[i],
                "name": places.names[i],
                "peak_before": float(result.before[:, i].max()),
                "peak_after": float(result.after[:, i].max()),
                "largest_toll": float(tolls[:, i].max()),
                "tolled_stages": int(np.count_nonzero(tolls[:, i])),
            }
            for i in result.busiest(_ZONES_SHOWN)
        ],
        "potential": final.potential,
        "social_cost": final.social_cost,
        "gap": final.gap,
        "status": final.status,
    }
    if result.best is None:
        return summary
    return summary | {
        "tolled_zones": [places.ids[i] for i in np.flatnonzero(tolls.any(axis=0))],
        "toll_norm": float(np.linalg.norm(tolls)),
        "largest_toll": float(tolls.max()),
        "revenue": result.revenue,
        "earnings_change_before_tolls": result.gains[0],
        "earnings_change_after_tolls": result.gains[1],
        "violation": result.best.violation,
        "complementarity": result.best.complementarity,
        "unique_usage": result.best.unique_usage,
    }


def _write(folder: Path, result: Comparison, title: str) -> list[str]:
    from mdpcg.report._page import write_page  # noqa: PLC0415 - it needs an extra

    city, tolled = result.places.city, result.best is not None
    paths = [
        folder / name
        for name in ("tolls.csv" if tolled else "zones.csv", "flows.csv", "report.html")
    ]
    _exports.write_schedule(paths[0], result)
    _exports.write_flows(paths[1], result)
    write_page(paths[2], result, title)
    if city and tolled:
        paths.append(folder / "tolls.geojson")
        _exports.write_geojson(paths[3], result, city.zones)
    return list(map(str, paths))


def render(report: dict[str, Any], *notes: str) -> str:
    money, who, where = (
        ("$", "driver", "zone") if report["kind"] == "city" else ("", "player", "state")
    )
    tolled, crowd = "toll_norm" in report, "Most idle" if money else "Most mass"
    width = max(14, *(len(zone["name"]) for zone in report["busiest_zones"]))

    def row(name: str, before: str, after: str, toll: str, stages: str) -> str:
        rest = f"  {after:>7}  {toll:>8}  {stages:>8}" if tolled else ""
        return f"{printable(name):<{width}}  {before:>{7 if tolled else 9}}{rest}"

    lines = [printable(report["title"]) + ".", *notes, ""]
    if tolled:
        lines.append(f"{'':<{width}}  {crowd:>16}  {'Highest':>8}  {'Stages':>8}")
    lines.append(row(f"Busiest {where}s", "before" if tolled else crowd, "after", "toll", "tolled"))
    for zone in report["busiest_zones"]:
        peaks = (
            f"{peak:.0f}" if peak >= 100 else f"{peak:.3g}"
            for peak in (zone["peak_before"], zone["peak_after"])
        )
        charged = (
            f"{money}{zone['largest_toll']:,.2f}",
            f"{zone['tolled_stages']} of {report['stages']}",
        )
        lines.append(row(zone["name"], *peaks, *(charged if zone["tolled_stages"] else "--")))
    lines.append("")
    if tolled:
        lines += [
            f"Tolls      {money}{report['revenue']:,.0f} collected in "
            f"{len(report['tolled_zones'])} of {report['zones']} {where}s",
            f"Earnings   {signed(report['earnings_change_before_tolls'], money)} a {who} before "
            f"tolls, {signed(report['earnings_change_after_tolls'], money)} after paying them",
        ]
    lines.append(f"Gap        {money}{report['gap']:.1e}, certified ({report['status']})")
    if tolled:
        lines.append(f"Violation  {report['violation']:.1e} {who}s over the cap")
    if not report.get("unique_usage", True):
        lines.append("Caution    some costs are flat, so other equilibria may break the caps")
    lines.append(f"Time       {report['seconds']:.2f} s" + ", without and with the cap" * tolled)
    return "\n".join(lines + [f"Wrote      {path}" for path in report["files"]])
