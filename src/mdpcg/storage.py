"""Save and load games, cities and results. docs/files.md describes the format."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mdpcg import _archive, _records, _sparse, costs
from mdpcg._archive import Arrays, StrPath
from mdpcg.classes import MultiClassGame
from mdpcg.constraints import Constraints, _StateRows
from mdpcg.game import Game, _rebuild
from mdpcg.loads import Loads
from mdpcg.results import Equilibrium
from mdpcg.rideshare import City, Parameters, Zones
from mdpcg.simulation import Simulation
from mdpcg.tolling.minimum import MinimumTolls
from mdpcg.tolling.run import History, Run
from mdpcg.tolling.sweep import CapCurve
from mdpcg.welfare import SocialOptimum

_KIND = "game, city or result"
_VERSION = 2  # version 1 had no CapCurve, and no reason in an Equilibrium


class _Form(NamedTuple):
    kind: type
    parts: Callable[[Any], dict[str, Any]]
    make: Callable[..., Any]


def _plain(kind: type) -> _Form:
    names = [field.name for field in dataclasses.fields(kind)]

    def make(**parts: Any) -> Any:
        """`Parameters` and `Zones` check themselves."""
        if isinstance(parts.get("average_flow"), float):  # told as a bare number
            parts["average_flow"] = np.array([parts["average_flow"]])
        return kind(**parts) if kind in (Parameters, Zones) else _records.checked(kind(**parts))

    return _Form(kind, lambda value: {name: getattr(value, name) for name in names}, make)


def _game_parts(game: Game) -> dict[str, Any]:
    names = ("states", "transitions", "initial", "cost", "horizon", "state_cost", "loads")
    return dict(zip(names, game._arguments(), strict=True))


def _limits(matrix: Any, bounds: Any, meanings: Any, flow_shape: Any) -> Constraints:
    limits = Constraints(matrix, bounds)
    limits._meanings = [_records.checked(run) for run in meanings]
    limits._expect_shape(flow_shape)
    return limits


# These names, and the names of each one's parts, are the format. Changing one takes a new version.
_FORMS: dict[str, _Form] = {
    "matrix": _Form(
        sp.csr_array,
        lambda m: dict(
            zip(("starts", "columns", "values"), _sparse.parts(m), strict=True), width=m.shape[1]
        ),
        _sparse.from_parts,
    ),
    **{
        kind.__name__: _Form(kind, lambda cost: cost._given, kind)
        for kind in (costs.Affine, costs.Power, costs.BPR, costs.Log)
    },
    "Loads": _Form(Loads, lambda loads: {"B": loads.B, "cost": loads.cost}, Loads),
    "Game": _Form(Game, _game_parts, _rebuild),
    "MultiClassGame": _Form(
        MultiClassGame,
        lambda game: {
            "classes": game.classes,
            "state_cost": game._shared[0],
            "loads": game._shared[1],
        },
        MultiClassGame,
    ),
    "Constraints": _Form(
        Constraints,
        lambda c: {
            "matrix": c.A,
            "bounds": c.b,
            "meanings": c._meanings,
            "flow_shape": c._flow_shape,
        },
        _limits,
    ),
    "StateRows": _plain(_StateRows),
    **{
        kind.__name__: _plain(kind) for kind in (Parameters, Zones, City, Equilibrium, MinimumTolls)
    },
    **{kind.__name__: _plain(kind) for kind in (SocialOptimum, Simulation, History, Run, CapCurve)},
}
_NAMES = {form.kind: name for name, form in _FORMS.items()}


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
            f"A {type(value).__name__} cannot be saved. Save a game, a city or a result."
        )
    arrays: Arrays = {}
    tree = json.dumps(_encode(value, arrays, {})).encode()
    _archive.write(path, _KIND, _VERSION, {"tree": np.frombuffer(tree, np.uint8), **arrays})


def load(path: StrPath) -> Any:
    """Read what `save` wrote, in this or any earlier release. No code in a file is ever run."""
    arrays = _archive.read(path, _KIND, _VERSION)
    with _archive.decoding(path):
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
