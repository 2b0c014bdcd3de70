"""Timers for the scripts. The machine's speed drifts, so rivals take turns."""

import statistics
import time

from threadpoolctl import threadpool_limits


def timed(work, *arguments):
    """The seconds taken, with BLAS on one thread, and the result."""
    with threadpool_limits(1):
        started = time.perf_counter()
        result = work(*arguments)
        return time.perf_counter() - started, result


def medians(*works, repeats):
    rounds = [[timed(work)[0] for work in works] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*cells):
    print_row(*cells)
    print_row(*["---"] * len(cells))
