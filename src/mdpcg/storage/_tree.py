"""An object as a tree of JSON and arrays. docs/files.md describes the format."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from mdpcg._io import archive
from mdpcg._io.archive import Arrays
from mdpcg._io.writing import StrPath
from mdpcg.storage._forms import FORMS, KIND, VERSION

_NAMES = {form.kind: name for name, form in FORMS.items()}


def save(path: StrPath, value: object) -> None:
    """Write a game, a city, a set of limits or a result to a file, whole or not at all.

    Results are those of `solve`, `minimum_tolls`, `sweep_caps`, `social_optimum`, `simulate` and
    `learn_tolls`. The file holds only numbers and text, so a cost made of your own functions
    cannot be saved.
    """
    if not isinstance(path, str) and not hasattr(path, "__fspath__"):
        raise TypeError(
            f"save takes the path first, not a {type(path).__name__}: save(path, game)."
        )
    if type(value) not in _NAMES:
        raise TypeError(
            f"A {type(value).__name__} cannot be saved. Save a game, a city, a set of limits, "
            "or one whole result of a solve."
        )
    arrays: Arrays = {}
    tree = json.dumps(_encode(value, arrays, {})).encode()
    archive.write(path, KIND, VERSION, {"tree": np.frombuffer(tree, np.uint8), **arrays})


def load(path: StrPath) -> Any:
    """Read what `save` wrote, in this or any earlier release. No code in a file is ever run."""
    arrays = archive.read(path, KIND, VERSION)
    with archive.decoding(path):
        value = _decode(json.loads(arrays["tree"].tobytes()), arrays, {})
        if type(value) not in _NAMES:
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
    parts = {key: _encode(part, arrays, seen) for key, part in FORMS[name].parts(value).items()}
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
    made[node["number"]] = FORMS[node["type"]].make(**parts)
    return made[node["number"]]
