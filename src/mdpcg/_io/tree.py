"""An object as a tree of JSON and arrays. docs/files.md describes the format."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mdpcg._io.archive import Arrays


class Form(NamedTuple):
    kind: type
    parts: Callable[[Any], dict[str, Any]]
    make: Callable[..., Any]  # takes the parts by key; a file of an older version may lack some


_FORMS: dict[str, Form] = {}
_NAMES: dict[type, str] = {}


def register(forms: Mapping[str, Form]) -> None:
    """`storage` knows all the types, and a learner below it stores a model of any of them."""
    _FORMS.update(forms)
    _NAMES.update({form.kind: name for name, form in forms.items()})


def has_form(value: object) -> bool:
    return type(value) in _NAMES


def encode(value: object) -> Arrays:
    arrays: Arrays = {}
    tree = json.dumps(_encode(value, arrays, {})).encode()
    return {"tree": np.frombuffer(tree, np.uint8), **arrays}


def decode(arrays: Arrays) -> Any:
    value = _decode(json.loads(arrays["tree"].tobytes()), arrays, {})
    if not has_form(value):
        raise ValueError(f"it holds a bare {type(value).__name__}")
    return value


def _encode(value: Any, arrays: Arrays, seen: dict[int, tuple[Any, int]]) -> Any:
    """`seen` numbers the objects so far, so that one which many stages share is stored once."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        arrays[f"array{len(arrays)}"] = value
        return {"array": len(arrays) - 1}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays, seen) for item in value]
    if isinstance(value, dict):
        return {"pairs": _encode(list(value.items()), arrays, seen)}
    if id(value) in seen:
        return {"same": seen[id(value)][1]}
    if type(value) not in _NAMES:
        raise TypeError(
            f"{value!r} cannot be saved, since a file holds only numbers and text. Save the "
            "equilibrium by itself, or use the built-in costs."
        )
    name = _NAMES[type(value)]
    parts = {key: _encode(part, arrays, seen) for key, part in _FORMS[name].parts(value).items()}
    seen[id(value)] = (value, len(seen))
    return {"type": name, "number": len(seen) - 1, "parts": parts}


def _decode(node: Any, arrays: Arrays, made: dict[int, Any]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, arrays, made) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[f"array{node['array']}"]
    if "pairs" in node:
        return dict(_decode(node["pairs"], arrays, made))
    if "same" in node:
        return made[node["same"]]
    parts = {key: _decode(part, arrays, made) for key, part in node["parts"].items()}
    made[node["number"]] = _FORMS[node["type"]].make(**parts)
    return made[node["number"]]
