"""Solve many seeded hard games, and list those with a faulty answer."""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import hard_games
import open_games

SEEDS_A_TASK = 20


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--time-limit", type=float, help="seconds for each solve")
    parser.add_argument(
        "--open", action="store_true", help="games with arrivals, a temperature or a steady state"
    )
    options = parser.parse_args()
    if options.first < 0 or min(options.count, options.jobs) < 1:
        parser.error("--count and --jobs must be positive, and --first cannot be negative")

    # The workers already fill the cores.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    seeds = range(options.first, options.first + options.count)
    started, verdicts = time.perf_counter(), []
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        work = partial(
            (open_games if options.open else hard_games).judge, time_limit=options.time_limit
        )
        for verdict in pool.map(work, seeds, chunksize=SEEDS_A_TASK):
            verdicts.append(verdict)
            if verdict.fault:
                print(f"seed {verdict.seed} ({verdict.description}): {verdict.fault}", flush=True)

    faults = sum(verdict.fault is not None for verdict in verdicts)
    longest = max(verdicts, key=lambda verdict: verdict.steps)
    print(
        f"{faults} faults in {len(verdicts)} games, in {time.perf_counter() - started:.0f} s. "
        f"The reference solver failed on {sum(verdict.reference_failed for verdict in verdicts)}.\n"
        f"The most steps were {longest.steps}, for seed {longest.seed} ({longest.description})."
    )
    return int(faults > 0)


if __name__ == "__main__":
    raise SystemExit(main())
