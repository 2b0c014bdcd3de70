"""Run many scenarios of one game in chunks, here or on an executor, and survive their failures."""

import pickle
import queue
import secrets
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from mdpcg import _checks
from mdpcg.game import Game
from mdpcg.results import ConvergenceWarning, Equilibrium

Poll: TypeAlias = Callable[[], None] | None
# Sets up for one chunk, and returns what solves each of its scenarios in turn. It must pickle.
Begin: TypeAlias = Callable[[Game, Poll], Callable[[Any], Any]]
_Chunk: TypeAlias = list[tuple[int, Any]]

_LONGEST_CHUNK = 64
_UNCOUNTED_CHUNK = 16
_SHORTEST_SENT = 4  # rebuilding a game takes about as long as a solve


class Failed(NamedTuple):
    reason: str


def _failed(error: Exception, strict: bool) -> Failed:
    if strict:
        raise error
    return Failed(f"{type(error).__name__}: {error}".removesuffix(": "))


class _Parcel:
    """A game that is pickled at most once, and rebuilt only where it is solved."""

    def __init__(self, game: Game | None, packed: bytes = b"") -> None:
        self._game, self._packed = game, packed

    def __reduce__(self) -> tuple[Any, ...]:
        # Executors that have loaded cloudpickle are expected to send lambdas too.
        self._packed = self._packed or sys.modules.get("cloudpickle", pickle).dumps(self._game)
        return _Parcel, (None, self._packed)

    def open(self) -> Game:
        return self._game or pickle.loads(self._packed)


@dataclass(frozen=True)
class _Task:
    """One object, so that Dask neither searches its contents for tasks nor hashes them."""

    begin: Begin
    parcel: _Parcel
    scenarios: list[Any]
    poll: Poll
    strict: bool

    __name__ = "mdpcg"  # on Dask's dashboard

    def __dask_tokenize__(self) -> str:
        return secrets.token_hex(16)

    def __call__(self) -> list[Any]:
        solve, results = self.begin(self.parcel.open(), self.poll), []
        for scenario in self.scenarios:
            if self.poll:
                self.poll()
            try:
                results.append(solve(scenario))
            except Exception as error:
                results.append(_failed(error, self.strict))
        return results


class Plan:
    """Where the chunks run, and how large they are. If `strict`, a scenario's error is raised."""

    def __init__(
        self,
        threads: int,
        executor: Executor | None,
        chunk_size: int | None,
        in_flight: int,
        strict: bool,
    ) -> None:
        if isinstance(executor, type):
            raise TypeError(f"executor is the class {executor.__name__}. Call it to make one.")
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor must be a concurrent.futures executor, not {type(executor).__name__}. "
                "For Dask, pass client.get_executor()."
            )
        self._threads, self._executor = _checks.whole_number("threads", threads, 1), executor
        self._strict = strict
        self._in_flight = _checks.whole_number("in_flight", in_flight, 1)
        self._size = (
            None if chunk_size is None else _checks.whole_number("chunk_size", chunk_size, 1)
        )

    @property
    def threads_a_solve(self) -> int:
        return 1 if self._executor is None else self._threads

    def run(
        self, game: Game, given: Iterable[Any], check: Callable[[int, Any], Any], begin: Begin
    ) -> list[Any]:
        """A result or a `Failed` for each scenario. `check(i, item)` makes one, in this thread."""
        results: list[Any] = []
        chunks, parcel = self._cut(given, check, results), _Parcel(game)

        def task(chunk: _Chunk, poll: Poll = None) -> _Task:
            return _Task(begin, parcel, [scenario for _, scenario in chunk], poll, self._strict)

        if self._executor is not None:
            self._dispatch(self._executor, task, chunks, self._in_flight, results)
        elif self._threads == 1:
            for chunk in chunks:
                _place(chunk, task(chunk)(), results)
        else:
            abandoned = threading.Event()

            def poll() -> None:
                if abandoned.is_set():
                    raise CancelledError

            with ThreadPoolExecutor(self._threads) as pool:
                try:
                    self._dispatch(
                        pool, lambda c: task(c, poll), chunks, 2 * self._threads, results
                    )
                finally:
                    abandoned.set()
        return results

    def _size_for(self, given: Iterable[Any]) -> int:
        """So that each thread, or each place in flight, gets as many chunks as the others."""
        if self._size is not None or not isinstance(given, Sized):
            return self._size or _UNCOUNTED_CHUNK
        local = self._executor is None
        lanes, count = self._threads if local else self._in_flight, max(len(given), 1)
        chunks = lanes * -(-count // (lanes * _LONGEST_CHUNK))
        return max(-(-count // chunks), 1 if local else _SHORTEST_SENT)

    def _cut(
        self, given: Iterable[Any], check: Callable[[int, Any], Any], results: list[Any]
    ) -> Iterator[_Chunk]:
        """Reads the scenarios as they are needed, and makes a place in `results` for each."""
        size = self._size_for(given)
        chunk: _Chunk = []
        for i, item in enumerate(given):
            results.append(None)
            try:
                chunk.append((i, check(i, item)))
            except Exception as error:
                results[i] = _failed(error, self._strict)
            if len(chunk) == size:
                yield chunk
                chunk = []
        if chunk:
            yield chunk

    def _dispatch(
        self,
        executor: Executor,
        task: Callable[[_Chunk], _Task],
        chunks: Iterator[_Chunk],
        most: int,
        results: list[Any],
    ) -> None:
        """A lost chunk's scenarios are tried once more, each alone, since one may be the cause."""
        flying: dict[Future[list[Any]], _Chunk] = {}
        landed: queue.SimpleQueue[Future[list[Any]]] = queue.SimpleQueue()
        again: deque[_Chunk] = deque()
        started = False
        try:
            while True:
                while len(flying) < most and (
                    chunk := again.popleft() if again else next(chunks, [])
                ):
                    try:
                        future = executor.submit(task(chunk))
                    except Exception as error:
                        if not started:
                            raise
                        _place(chunk, [_failed(error, self._strict)] * len(chunk), results)
                        continue
                    flying[future], started = chunk, True
                    future.add_done_callback(landed.put)
                if not flying:
                    return
                future = landed.get()
                chunk = flying.pop(future)
                try:
                    _place(chunk, future.result(), results)
                except Exception as error:
                    _place(chunk, [_failed(error, self._strict)] * len(chunk), results)
                    again.extend([scenario] for scenario in chunk if len(chunk) > 1)
        finally:
            for future in flying:
                future.cancel()


def _place(chunk: _Chunk, answers: Sequence[Any], results: list[Any]) -> None:
    for (i, _), answer in zip(chunk, answers, strict=True):
        results[i] = answer


def warn_of_shortfalls(name: str, results: Sequence[Equilibrium]) -> None:
    """Warn once, on behalf of the caller's caller."""
    failed = [i for i, result in enumerate(results) if result.status == "failed"]
    short = [i for i, result in enumerate(results) if result.status not in ("failed", "converged")]
    findings = []
    if failed:
        findings.append(
            f"{len(failed)} of {len(results)} scenarios failed; see each one's reason. For "
            f"{name}[{failed[0]}] it is {results[failed[0]].reason}"
        )
    if short:
        findings.append(
            f"{len(short)} of {len(results)} solves stopped short of their tolerance, the first "
            f"for {name}[{short[0]}]. See their status and gap; raise the limit or loosen tol."
        )
    if findings:
        warnings.warn("\n".join(findings), ConvergenceWarning, stacklevel=3)
