"""Where chunks of scenarios run, and how a game and its scenarios get there."""

from __future__ import annotations

import pickle
import queue
import secrets
import sys
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

_Contents = TypeVar("_Contents")

# Dask's scheduler keeps every task's arguments, and warns of a task over 10 MB. Data of a tenth of
# that goes to the workers beforehand instead, which costs a round trip.
_LARGEST_CARRIED = 1_000_000
_SECONDS_FOR_A_WORKER = 5  # after which the data is carried, so that an adaptive cluster starts one


class Parcel(Generic[_Contents]):
    """Something that is pickled at most once, and rebuilt only where it is opened."""

    def __init__(self, contents: _Contents) -> None:
        self._contents: _Contents | None = contents

    @cached_property
    def packed(self) -> bytes:
        # Executors that have loaded cloudpickle are expected to send lambdas too.
        packed: bytes = sys.modules.get("cloudpickle", pickle).dumps(self._contents)
        return packed

    def open(self) -> _Contents:
        contents: _Contents = (
            pickle.loads(self.packed) if self._contents is None else self._contents
        )
        return contents

    def __getstate__(self) -> dict[str, Any]:
        return {"_contents": None, "packed": self.packed}

    def __sizeof__(self) -> int:
        """Dask places work by the size of its data."""
        return len(vars(self).get("packed", b""))


@dataclass(frozen=True)
class _Errand:
    """One object, so that Dask neither searches its contents for tasks nor hashes them."""

    task: Callable[..., Any]
    parcels: list[Parcel[Any] | None]  # None for one that comes as an argument instead

    __name__ = "mdpcg"  # on Dask's dashboard

    def __dask_tokenize__(self) -> str:
        return secrets.token_hex(16)

    def __call__(self, *placed: Parcel[Any]) -> Any:
        arrived = iter(placed)
        return self.task(*((parcel or next(arrived)).open() for parcel in self.parcels))


class Courier:
    """Submits tasks that are called with one game, and with what each one's own parcel holds."""

    def __init__(self, executor: Executor, game: Parcel[Any]) -> None:
        self._executor, self._game = executor, game
        # Dask's executor has no public way to its client, so without that it counts as any other.
        client: Any = getattr(executor, "_client", executor)
        self._client = client if type(client).__module__.startswith("distributed.") else None
        self._placed_game: Any = None
        self._placed: dict[Future[Any], list[Any]] = {}

    def submit(self, task: Callable[..., Any], own: Parcel[Any]) -> Future[Any]:
        if self._placed_game is None or _is_lost(self._placed_game):
            self._placed_game = self._place(self._game, broadcast=True)
        arguments = [self._placed_game, self._place(own, broadcast=False)]
        errand = _Errand(task, [part if isinstance(part, Parcel) else None for part in arguments])
        placed = [part for part in arguments if not isinstance(part, Parcel)]
        future = self._executor.submit(errand, *placed)
        self._placed[future] = placed  # the cluster drops data that no future refers to
        return future

    def settle(self, future: Future[Any]) -> bool:
        """Forgets a task that has ended. True if its data was kept on workers, which can die."""
        return bool(self._placed.pop(future))

    def _place(self, parcel: Parcel[Any], broadcast: bool) -> Any:
        if self._client is None or len(parcel.packed) <= _LARGEST_CARRIED:
            return parcel
        try:
            return self._client.scatter(
                parcel, broadcast=broadcast, hash=False, timeout=_SECONDS_FOR_A_WORKER
            )
        except TimeoutError:
            self._client = None
        except OSError:  # a worker died just then
            pass
        return parcel


def _is_lost(placed: Any) -> bool:
    return getattr(placed, "status", "finished") != "finished"


class Threads(Executor):
    """A pool for one sweep, whose threads are daemons if their caller is.

    The standard pool would make the interpreter's exit wait for a daemon's sweep, and would refuse
    the work of any other thread once the main one has ended.
    """

    def __init__(self, most: int) -> None:
        self._most, self._threads = most, list[threading.Thread]()
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]
        self._jobs, self._abandoned = queue.SimpleQueue(), threading.Event()

    def poll(self) -> None:
        """Ends the task that calls it, once the pool is closing."""
        if self._abandoned.is_set():
            raise CancelledError

    def submit(self, task: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._jobs.put((future, lambda: task(*arguments, **named)))
        if len(self._threads) < self._most:
            thread = threading.Thread(target=self._serve, name="mdpcg")
            thread.start()
            self._threads.append(thread)
        return future

    def __exit__(self, *_: object) -> None:
        self._abandoned.set()
        self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def _serve(self) -> None:
        while job := self._jobs.get():
            future, work = job
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except BaseException as error:
                    future.set_exception(error)
        self._jobs.put(None)  # for the next thread
