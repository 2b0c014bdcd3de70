"""Time mdpcg beside general QP solvers, on one thread and at equal accuracy.

mdpcg's time runs from the raw arrays: it includes checking them and building the game and the caps.
A peer's time runs from the assembled matrices. Every answer must pass the same test of accuracy,
and each peer gets the loosest of its tolerances that passes.
"""

import argparse
import multiprocessing
import statistics
import time

import numpy as np
from threadpoolctl import threadpool_limits

import mdpcg
from games import GAMES
from peers import PEERS, Program

ACCURACY = 1e-7
PEER_TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-9)


def run_mdpcg(problem, with_caps, **options):
    game = problem.game()
    if with_caps:
        return mdpcg.minimum_tolls(game, problem.limits(game), **options).equilibrium
    return mdpcg.solve(game, **options)


def error_of(flow, qp, reference):
    """The worst of the potential's error, the imbalance and the excess, each over its scale."""
    crowding = qp.hessian @ flow
    absolute_cost = flow @ (np.abs(qp.linear) + crowding)
    return max(
        abs(flow @ (qp.linear + crowding / 2) - reference) / absolute_cost,
        max(np.abs(qp.equal @ flow - qp.supply).max(), -flow.min()) / qp.supply.max(),
        np.max((qp.capped @ flow - qp.caps) / qp.caps, initial=0),
    )


def timed(solve, *arguments):
    with threadpool_limits(1):
        started = time.perf_counter()
        result = solve(*arguments)
        return time.perf_counter() - started, result


def _serve(pipe, solve, arguments):
    pipe.send("started")
    pipe.send(timed(solve, *arguments))


def timed_within(limit, solve, *arguments):
    """Like `timed`, in a process of its own. None if it takes longer than `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    worker = context.Process(target=_serve, args=(theirs, solve, arguments))
    worker.start()
    theirs.close()
    try:
        ours.recv()
        return ours.recv() if ours.poll(limit) else None
    finally:
        worker.kill()
        worker.join()


def time_peer(solve, qp, reference, limit, repeats):
    """Its median time, infinite without an accurate answer in time, and a text for the table."""
    for tol in PEER_TOLERANCES:
        run = timed_within(limit, solve, qp, tol)
        if run is None:
            return np.inf, f"over {limit:.1f} s"
        if error_of(run[1], qp, reference) <= ACCURACY:
            runs = [run, *(timed_within(limit, solve, qp, tol) for _ in range(repeats - 1))]
            seconds = statistics.median(again[0] if again else limit for again in runs)
            return seconds, f"{seconds:.2f} s"
    return np.inf, "inaccurate"


def compare(name, with_caps, options):
    """One row of the table, and mdpcg's lead over the fastest peer."""
    problem = GAMES[name](options.seed)
    qp = Program.of(problem, with_caps)
    reference = run_mdpcg(problem, with_caps, tol=1e-11).potential
    runs = [timed(run_mdpcg, problem, with_caps) for _ in range(5 * options.repeats)]
    ours, result = statistics.median(seconds for seconds, _ in runs), runs[0][1]
    if error_of(result.flow.ravel(), qp, reference) > ACCURACY:
        raise SystemExit(f"mdpcg misses the accuracy of {ACCURACY} on {name}.")

    fastest, cells = np.inf, []
    for solve in PEERS.values():
        limit = min(options.limit, 1.5 * fastest)
        seconds, text = time_peer(solve, qp, reference, limit, options.repeats)
        fastest = min(fastest, seconds)
        cells.append(text)
    lead = fastest / ours
    print_row(
        f"{name}, {'capped' if with_caps else 'free'}",
        f"{result.iterations} / {result.inner_iterations}",
        f"{ours:.3f} s",
        *cells,
        f"{lead:.0f}x" if np.isfinite(lead) else "no peer finished",
    )
    return lead


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", nargs="+", choices=list(GAMES), default=list(GAMES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--repeats", type=int, default=3, help="of each peer; mdpcg gets 5x as many"
    )
    parser.add_argument(
        "--limit", type=float, default=60, help="seconds for a peer, or 1.5x the fastest so far"
    )
    options = parser.parse_args()
    header = ["game", "Newton / inner steps", "mdpcg", *PEERS, "lead"]
    print_row(*header)
    print_row(*["---"] * len(header))
    leads = [compare(name, caps, options) for name in options.games for caps in (False, True)]
    print(
        f"\nLeast lead {min(leads):.0f}x, geometric mean {statistics.geometric_mean(leads):.0f}x."
    )


if __name__ == "__main__":
    main()
