"""Toll a motorway in SUMO, whose drivers choose their routes from day to day by `duarouter`.

It needs `pip install eclipse-sumo matplotlib`. The learner sees only a count for each quarter hour.
"""

import subprocess
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import sumo

import mdpcg
from motorway_report import report

QUARTER = 900  # seconds
SECONDS_PER_DOLLAR = 200
DEMAND = [180, 290, 360, 360, 290, 180]  # vehicles, by quarter hour
CAPS = np.full(len(DEMAND), 220)  # vehicles that may enter the motorway in a quarter hour
NODES = {
    **{"home": (-500, 0), "fork": (0, 0), "merge": (6000, 0), "mall": (4000, 2000)},
    **{"join": (7500, 0), "work": (8000, 0)},
}
EDGES = [  # name, start, end, metres, lanes, metres a second
    ("in", "home", "fork", 500, 3, 25),
    ("motorway", "fork", "merge", 6000, 2, 25),
    ("bridge", "merge", "join", 1500, 1, 25),
    ("arterial1", "fork", "mall", 4500, 2, 15),
    ("arterial2", "mall", "join", 4500, 2, 15),
    ("out", "join", "work", 500, 3, 25),
]


def write(path, root, tag, keys, rows):
    tree = ElementTree.Element(root)
    for row in rows:
        ElementTree.SubElement(tree, tag, dict(zip(keys.split(), map(str, row), strict=True)))
    ElementTree.ElementTree(tree).write(path)


def call(folder, program, options):
    command = [Path(sumo.SUMO_HOME, "bin", program), *options.split(), "--xml-validation=never"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{program} failed: {done.stderr}")


def build(folder):
    write(folder / "nodes.xml", "nodes", "node", "id x y", [(n, *at) for n, at in NODES.items()])
    write(folder / "edges.xml", "edges", "edge", "id from to length numLanes speed", EDGES)
    call(folder, "netconvert", "-n nodes.xml -e edges.xml -o net.xml --no-internal-links")
    starts = [QUARTER * (i + k / count) for i, count in enumerate(DEMAND) for k in range(count)]
    trips = [(i, start, "in", "out", "best", "max") for i, start in enumerate(starts)]
    write(folder / "plans.xml", "routes", "trip", "id depart from to departLane departSpeed", trips)
    meter = [("quarters", QUARTER, "measured.xml")]
    write(folder / "meter.xml", "additional", "edgeData", "id period file", meter)


def motorway(measured):
    return measured.findall("interval/edge[@id='motorway']")[: len(DEMAND)]


def drive(folder, tolls, seed, choice):
    """One day. The drivers weigh yesterday's travel times together with today's tolls."""
    routing = f"-n net.xml -r plans.xml -o routes.xml --alternatives-output next.xml --seed {seed}"
    if (folder / "measured.xml").exists():
        weights = ElementTree.parse(folder / "measured.xml")
        for edge, toll in zip(motorway(weights), tolls, strict=True):
            seconds = float(edge.get("traveltime", 6000 / 25))  # an empty road has no time
            edge.set("traveltime", str(seconds + SECONDS_PER_DOLLAR * toll))
        weights.write(folder / "weights.xml")
        routing += " --weight-files weights.xml --weights.expand"
    call(folder, "duarouter", f"{routing} {choice}")
    (folder / "next.xml").replace(folder / "plans.xml")
    call(folder, "sumo", f"-n net.xml -r routes.xml -a meter.xml --mesosim --seed {seed}")
    measured = ElementTree.parse(folder / "measured.xml")
    return np.array([int(edge.get("entered")) for edge in motorway(measured)])


def simulate(authority, days, seed=0, choice="", days_before=5):
    """Each day `authority.ask()` gives the tolls, and `authority.tell` gets the counts.

    `choice` holds further options of `duarouter`, whose default is Gawron's rule. It returns the
    tolls and the counts by day.
    """
    seeds = iter(np.random.default_rng(seed).integers(2**31, size=days_before + days))
    posted, counted = [], []
    with tempfile.TemporaryDirectory() as name:
        build(folder := Path(name))
        for _ in range(days_before):
            drive(folder, np.zeros(len(DEMAND)), next(seeds), choice)
        for _ in range(days):
            posted.append(authority.ask())
            counted.append(drive(folder, posted[-1], next(seeds), choice))
            authority.tell(usage=counted[-1])
    return np.array(posted), np.array(counted)


if __name__ == "__main__":
    learner = mdpcg.TollLearner(CAPS)
    tolls, counts = simulate(learner, days=60)
    report(learner, tolls, counts, CAPS, "sumo_town.png")
