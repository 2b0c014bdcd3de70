"""How a message names an option: by its keyword, or by its flag while the command runs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_flags: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


def option(keyword: str) -> str:
    """`keyword` is spelt as in a call, such as ``"days="``."""
    return (_flags.get() or {}).get(keyword, keyword)


@contextmanager
def spelt_as(flags: Mapping[str, str]) -> Iterator[None]:
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)
