"""Dataclasses in files: their parts under fixed keys, and a check of what was read."""

from __future__ import annotations

import dataclasses
import functools
import types
import typing
from collections.abc import Sequence
from typing import Any, Literal, TypeVar

import numpy as np

from mdpcg._base.checks import Floats

_Record = TypeVar("_Record")
_hints = functools.cache(typing.get_type_hints)


def parts(record: Any, keys: Sequence[str]) -> dict[str, Any]:
    """Keys go with fields by position. So a field may be renamed, and a new one needs a key."""
    names = (field.name for field in dataclasses.fields(record))
    return {key: getattr(record, name) for key, name in zip(keys, names, strict=True)}


def checked(record: _Record) -> _Record:
    kind: Any = type(record)
    for field in dataclasses.fields(kind):
        if not _fits(getattr(record, field.name), _hints(kind)[field.name]):
            raise ValueError(f"the {field.name} of a {kind.__name__} is of the wrong kind")
    return record


def _fits(value: Any, hint: Any) -> bool:
    kind, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if kind in (typing.Union, types.UnionType):
        return any(_fits(value, option) for option in arguments)
    if kind is Literal:
        return isinstance(value, str) and value in arguments
    if kind is typing.get_origin(Floats):
        return isinstance(value, np.ndarray) and value.dtype.kind in "if" and value.ndim > 0
    if kind is tuple:
        return isinstance(value, tuple) and all(_fits(item, arguments[0]) for item in value)
    if kind is dict:
        return isinstance(value, dict) and all(_fits(v, arguments[1]) for v in value.values())
    if kind is float:
        return isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63)
    return isinstance(value, kind)
