"""Cap the idle drivers in each zone of Manhattan, and find the smallest tolls that do it."""

import argparse
import time
from typing import Any

import numpy as np

from mdpcg import _checks, rideshare
from mdpcg.constraints import InfeasibleError
from mdpcg.equilibrium import solve
from mdpcg.tolling.minimum import minimum_tolls

_ZONES_SHOWN = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cap", type=float, default=300.0, help="most idle drivers in a zone (default: 300)"
    )


def run(options: argparse.Namespace) -> dict[str, Any]:
    cap = _checks.non_negative("--cap", options.cap)
    started = time.perf_counter()
    city = rideshare.manhattan()
    free = solve(city.game)
    try:
        best = minimum_tolls(city.game, city.idle_caps(cap))
    except InfeasibleError as error:
        stage, zone = divmod(error.rows[0], len(city.zones))
        others = f" and {len(error.rows) - 1} more" if len(error.rows) > 1 else ""
        raise ValueError(
            f"no tolls can hold idle drivers to {cap:g} a zone: the cap cannot be met in "
            f"{city.zones.names[zone]} at {city.times[stage]}{others}. Raise --cap; each zone "
            f"starts with {city.game.initial.max():.1f} drivers."
        ) from error
    seconds = time.perf_counter() - started

    capped, drivers = best.equilibrium, city.game.mass
    before, after = city.idle_drivers(free.flow), city.idle_drivers(capped.flow)
    tolls = best.tolls.reshape(after.shape)
    revenue = float(np.sum(tolls * after))
    gain = (free.social_cost - capped.social_cost) / drivers
    return {
        "cap": cap,
        "drivers": drivers,
        "zones": len(city.zones),
        "stages": city.game.horizon,
        "busiest_zones": [
            {
                "zone": city.zones.ids[zone],
                "name": city.zones.names[zone],
                "peak_before": float(before[:, zone].max()),
                "peak_after": float(after[:, zone].max()),
                "largest_toll": float(tolls[:, zone].max()),
                "tolled_stages": int(np.count_nonzero(tolls[:, zone])),
            }
            for zone in np.argsort(-before.max(axis=0))[:_ZONES_SHOWN]
        ],
        "tolled_zones": [city.zones.ids[zone] for zone in np.flatnonzero(tolls.any(axis=0))],
        "toll_norm": float(np.linalg.norm(tolls)),
        "largest_toll": float(tolls.max()),
        "revenue": revenue,
        "earnings_change_before_tolls": gain,
        "earnings_change_after_tolls": gain - revenue / drivers,
        "potential": capped.potential,
        "gap": best.gap,
        "violation": best.violation,
        "complementarity": best.complementarity,
        "status": best.status,
        "seconds": seconds,
    }


def _signed_dollars(amount: float) -> str:
    return f"{'-' if round(amount, 2) < 0 else '+'}${abs(amount):,.2f}"


def render(report: dict[str, Any]) -> str:
    width = max(len(zone["name"]) for zone in report["busiest_zones"])

    def row(name: str, before: str, after: str, toll: str, stages: str) -> str:
        return f"{name:<{width}}  {before:>7}  {after:>7}  {toll:>8}  {stages:>8}"

    lines = [
        f"Manhattan, 09:00 to 12:00: {report['drivers']:,.0f} drivers in {report['zones']} zones, "
        f"at most {report['cap']:g} idle in each.",
        "Demand is calibrated to the taxi trips of January 2019. A toll is charged to",
        "each driver who is idle in the zone at the start of a quarter hour.",
        "",
        f"{'':<{width}}  {'Most idle':>16}  {'Highest':>8}  {'Quarters':>8}",
        row("Busiest zones", "before", "after", "toll", "tolled"),
    ]
    for zone in report["busiest_zones"]:
        lines.append(
            row(
                zone["name"],
                f"{zone['peak_before']:.0f}",
                f"{zone['peak_after']:.0f}",
                f"${zone['largest_toll']:,.2f}" if zone["tolled_stages"] else "-",
                f"{zone['tolled_stages']} of {report['stages']}" if zone["tolled_stages"] else "-",
            )
        )
    lines += [
        "",
        f"Tolls      ${report['revenue']:,.0f} collected in {len(report['tolled_zones'])} of "
        f"{report['zones']} zones",
        f"Earnings   {_signed_dollars(report['earnings_change_before_tolls'])} a driver before "
        f"tolls, {_signed_dollars(report['earnings_change_after_tolls'])} after paying them",
        f"Gap        ${report['gap']:.1e}, certified ({report['status']})",
        f"Violation  {report['violation']:.1e} drivers over the cap",
        f"Time       {report['seconds']:.2f} s to build and solve, without and with the cap",
    ]
    return "\n".join(lines)
