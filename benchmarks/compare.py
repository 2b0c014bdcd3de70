"""Time mdpcg beside general QP solvers, on one thread and at equal accuracy.

mdpcg's time runs from the raw arrays: it includes checking them and building the game and the caps.
A peer's time runs from the assembled matrices. Every answer must pass the same test of accuracy,
and each peer gets the loosest of its tolerances that passes.
"""

import argparse
import multiprocessing
import statistics

import numpy as np

from games import GAMES
from peers import PEERS, Program
from timing import print_header, print_row, timed

ACCURACY = 1e-7


def error_of(flow, qp, reference):
    """The worst of the potential's error, the imbalance and the excess, each over its scale."""
    crowding = qp.hessian @ flow
    absolute_cost = flow @ (np.abs(qp.linear) + crowding)
    return max(
        abs(flow @ (qp.linear + crowding / 2) - reference) / absolute_cost,
        max(np.abs(qp.equal @ flow - qp.supply).max(), -flow.min()) / qp.supply.max(),
        np.max((qp.capped @ flow - qp.caps) / qp.caps, initial=0),
    )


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


def time_peer(solve, tolerances, qp, reference, limit, repeats):
    """Its median time at the loosest tolerance that passes. Infinite if none does in time."""
    for tol in tolerances:
        run = timed_within(limit, solve, qp, tol)
        if run is None:
            break
        if error_of(run[1], qp, reference) <= ACCURACY:
            runs = [run, *(timed_within(limit, solve, qp, tol) for _ in range(repeats - 1))]
            return statistics.median(again[0] if again else limit for again in runs)
    return np.inf


def compare(name, with_caps, options):
    """Prints one row of the table, and returns mdpcg's lead over the fastest peer."""
    problem = GAMES[name](options.seed)
    qp = Program.of(problem, with_caps)
    reference, result = problem.solve(with_caps, tol=1e-11).potential, problem.solve(with_caps)
    if error_of(result.flow.ravel(), qp, reference) > ACCURACY:
        raise SystemExit(f"mdpcg misses the accuracy of {ACCURACY} on {name}.")

    fastest, cells, own_times = np.inf, [], []
    for tolerances, settings in PEERS.values():
        own_times += [timed(problem.solve, with_caps)[0] for _ in range(3 * options.repeats)]
        best, limit = np.inf, min(options.limit, 1.2 * fastest)
        for solve in settings if options.search else settings[:1]:
            seconds = time_peer(
                solve, tolerances, qp, reference, min(limit, 1.2 * best), options.repeats
            )
            best = min(best, seconds)
        fastest = min(fastest, best)
        cells.append(f"{best:.2f} s" if best < np.inf else f"over {limit:.1f} s")
    ours = statistics.median(own_times)
    print_row(
        f"{name}, {'capped' if with_caps else 'free'}",
        f"{result.iterations} / {result.inner_iterations}",
        f"{ours:.3f} s",
        *cells,
        f"{fastest / ours:.0f}x" if fastest < np.inf else "no peer finished",
    )
    return fastest / ours


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", nargs="+", choices=list(GAMES), default=list(GAMES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--repeats", type=int, default=3, help="of each peer; mdpcg gets 9x as many"
    )
    parser.add_argument(
        "--limit", type=float, default=60, help="seconds for a peer, or 1.2x the fastest so far"
    )
    parser.add_argument("--search", action="store_true", help="try every setting of each peer")
    options = parser.parse_args()
    print_header("game", "Newton / inner steps", "mdpcg", *PEERS, "lead")
    leads = [compare(name, caps, options) for name in options.games for caps in (False, True)]
    print(
        f"\nLeast lead {min(leads):.0f}x, geometric mean {statistics.geometric_mean(leads):.0f}x."
    )


if __name__ == "__main__":
    main()
