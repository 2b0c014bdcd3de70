"""Write road networks as TNTP files."""

import numpy as np

import mdpcg


def tntp_texts(links, trips, first_through=1):
    """A link is (tail, head, capacity, free-flow time, b, power). `trips` is a dict by OD pair."""
    net = f"<FIRST THRU NODE> {first_through}\n<NUMBER OF LINKS> {len(links)}\n<END OF METADATA>\n"
    net += "~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\t;\n"
    for tail, head, capacity, time, b, power in links:
        net += f"\t{tail}\t{head}\t{capacity}\t2\t{time}\t{b}\t{power}\t0\t3\t;\n"
    demand = f"<TOTAL OD FLOW> {sum(trips.values())}\n<END OF METADATA>\n"
    for origin in sorted({origin for origin, _ in trips}):
        entries = (f" {to} : {volume};" for (start, to), volume in trips.items() if start == origin)
        demand += f"Origin {origin}\n{''.join(entries)}\n"
    return net, demand


def read_texts(folder, net, trips, encoding="utf-8"):
    for name, text in (("net.tntp", net), ("trips.tntp", trips)):
        (folder / name).write_bytes(text.encode(encoding))
    return mdpcg.routing.read_tntp(folder / "net.tntp", folder / "trips.tntp")


def town(width, zones, demand, seed=0):
    """A grid of two-way streets. Each zone has two free connectors, and is not a through node."""
    rng = np.random.default_rng(seed)
    nodes = zones + 1 + np.arange(width * width).reshape(width, width)
    streets = [*zip(nodes[:-1].flat, nodes[1:].flat, strict=True)]
    streets += zip(nodes[:, :-1].flat, nodes[:, 1:].flat, strict=True)
    links = []
    for a, b in streets:
        shape = (900 * rng.integers(1, 7), rng.uniform(1, 4), rng.choice([0, 0.15, 0.15, 1]))
        links += [(a, b, *shape, rng.choice([2, 4, 4.5])), (b, a, *shape, 4)]
    for zone in range(1, zones + 1):
        x, y = rng.integers(0, width - 1, 2)
        for node in (nodes[x, y], nodes[x + 1, y + 1]):
            links += [(zone, node, 9000, 0, 0.15, 4), (node, zone, 9000, 0, 0.15, 4)]
    trips = {(a + 1, b + 1): rng.exponential(demand) for a, b in np.ndindex(zones, zones)}
    return links, trips, zones + 1
