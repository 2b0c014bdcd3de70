"""Time mdpcg beside general QP solvers, on one thread and at equal accuracy.

mdpcg's time runs from the raw arrays: it includes checking them and building the game and the caps.
A peer's time runs from the assembled matrices. Every answer must pass the same test of accuracy,
and each peer gets the loosest of its tolerances that passes.
"""

import argparse
import statistics
from functools import partial

import numpy as np

from family import Family
from games import GAMES
from peers import MARGIN, PEERS, time_peer
from programs import ACCURACY, Program, error_of
from timing import print_header, print_row, timed


def compare(name, with_caps, options):
    """Prints one row of the table, and returns mdpcg's lead over the fastest peer."""
    problem = GAMES[name](options.seed)
    family = Family.of(problem, with_caps)
    qp = Program.of(family)
    reference, result = problem.solve(with_caps, tol=1e-11).potential, problem.solve(with_caps)
    error = partial(error_of, family=family, reference=reference)
    if not error(result.flow.ravel()) <= ACCURACY:
        raise SystemExit(f"mdpcg misses the accuracy of {ACCURACY} on {name}.")

    fastest, cells, own_times = np.inf, [], []
    for tol, settings in PEERS.values():
        own_times += [timed(problem.solve, with_caps)[0] for _ in range(3 * options.repeats)]
        best, limit = np.inf, min(options.limit, MARGIN * fastest)
        for solve in list(settings.values())[: None if options.search else 1]:
            attempt = time_peer(solve, tol, qp, error, min(limit, MARGIN * best), options.repeats)
            if attempt.passed:
                best = min(best, attempt.seconds)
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
