"""A learner's file. docs/learning.md describes the format."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mdpcg._base import checks, sparse
from mdpcg._base.checks import Floats, Shape
from mdpcg._io import records, tree
from mdpcg._io.archive import Arrays, decoding
from mdpcg._io.writing import StrPath
from mdpcg._learn import rules as _rules
from mdpcg._learn.model_based.calibration import Guided
from mdpcg._learn.model_based.model import Guide, Model
from mdpcg._learn.model_based.noise import Habits
from mdpcg._learn.model_based.observations import RATES, Diary
from mdpcg._learn.model_based.trust import Standing
from mdpcg._learn.model_free import adaptive as _adaptive
from mdpcg._learn.model_free.patient import Patient
from mdpcg._learn.state import COLUMNS, Ledger, Setup
from mdpcg._model.constraints import Constraints, Layout, by_row, layout_of, with_layout

KIND = "toll learner"
VERSION = 2

# The names in this module are the format, so changing one takes a new version. Each rule's keys
# are in the order of its constructor's arguments.
_RULES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "dual_ascent": (_rules.DualAscent, ("tolls", "step")),
    "accelerated": (_rules.Accelerated, ("tolls", "step", "estimate", "anchor", "rounds")),
    "probe": (_adaptive.Probe, ("tolls",)),
    "trial": (
        _adaptive.Trial,
        ("tolls", "estimate", "base", "base_excess", "first_excess", "days"),
    ),
    "patient": (Patient, ("inner", "rate", "before", "last", "days", "trusted_steps", "highest")),
    "secant": (
        _adaptive.Secant,
        (
            *("tolls", "estimate", "base", "base_excess", "moves", "drops", "noise"),
            *("least_residual", "idle_rounds"),
        ),
    ),
    "scout": (_adaptive.Scout, ("tolls", "estimate", "direction", "first_slope", "gain", "trend")),
    "averaging": (
        _adaptive.Averaging,
        (
            *("tolls", "estimate", "gain", "drift", "power", "relief", "pressure"),
            *("pressure_power", "rounds"),
        ),
    ),
}
_GUIDED = (
    *("tolls", "estimate", "diary", "habits", "standing", "values", "centre", "pulls", "flow"),
    *("unexplained", "unseen", "fleet", "doubt", "highest", "trial"),
)
_WITHIN_GUIDED: dict[str, tuple[Any, tuple[str, ...]]] = {
    "diary": (Diary, ("tolls", "seen", "days")),
    "habits": (Habits, ("noises", "noise_bound", "known_rate", "proof", "rate")),
    "standing": (Standing, ("strikes", "least_excess", "most_excess")),
}


def pack(setup: Setup, ledger: Ledger, columns: dict[str, Floats]) -> dict[str, Any]:
    starts, indices, values = sparse.parts(setup.limits.A)
    return {
        "limits.starts": starts,
        "limits.columns": indices,
        "limits.values": values,
        "limits.bounds": setup.limits.b,
        "limits.width": setup.limits.A.shape[1],
        "limits.flow_shape": np.array(layout_of(setup.limits).flow_shape or (), np.int64),
        "method": setup.method,
        "step": setup.step,
        "tol": setup.tol,
        "initial_tolls": setup.initial_tolls,
        "ceiling": setup.ceiling,
        "rounds": ledger.rounds,
        "posted": ledger.posted,
        "largest_usage": ledger.largest_usage,
        "toll_sum": ledger.toll_sum,
        "excess_sum": ledger.excess_sum,
        "scale": ledger.rule.scale,
        "flow_sum": np.empty(0) if ledger.flow_sum is None else ledger.flow_sum,
        "max_rise": setup.max_rise,
        "stand_in": ledger.stand_in,
        **_pack_rule("rule", ledger.rule.inner),
        **({} if setup.guide is None else _prefixed("model", _pack_model(setup.guide.model))),
        **({} if ledger.guided is None else _prefixed("guided", _pack_guided(ledger.guided))),
        **{f"history.{name}": column for name, column in columns.items()},
    }


def _prefixed(prefix: str, parts: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{key}": part for key, part in parts.items()}


def _pack_rule(prefix: str, rule: _rules.Rule) -> dict[str, Any]:
    stage = next(name for name, (kind, _) in _RULES.items() if isinstance(rule, kind))
    parts = records.parts(rule, _RULES[stage][1])
    inner = _pack_rule(f"{prefix}.inner", parts.pop("inner")) if "inner" in parts else {}
    return {prefix: stage, **_prefixed(prefix, parts), **inner}


def _pack_model(model: Model) -> Arrays:
    try:
        return tree.encode(model)
    except TypeError:
        raise TypeError(
            "This learner's model is made of your own functions, and a file holds only numbers and "
            "text. Pickle the learner instead."
        ) from None


def _pack_guided(guided: Guided) -> dict[str, Any]:
    parts = records.parts(guided, _GUIDED)
    for name, (_, keys) in _WITHIN_GUIDED.items():
        parts.update(_prefixed(name, records.parts(parts.pop(name), keys)))
    return parts


def unpack(path: StrPath, arrays: Arrays) -> tuple[Setup, Ledger, Floats]:
    """The setup, the ledger, and the history with a row for each round."""
    with decoding(path):
        return _restore(arrays)


def _restore(arrays: Arrays) -> tuple[Setup, Ledger, Floats]:
    def get(name: str) -> Any:
        return arrays[name] if arrays[name].ndim else arrays[name].item()

    def row(name: str) -> Floats:
        return by_row(limits, name, get(name), infinite=name in ("ceiling", "max_rise"))

    parts = (get(f"limits.{name}") for name in ("starts", "columns", "values", "width"))
    limits = Constraints(sparse.from_parts(*parts), get("limits.bounds"))
    limits = with_layout(limits, Layout((), get("limits.flow_shape").tolist() or None))
    rows = len(limits)
    first = {"max_rise": np.array(np.inf), "stand_in": np.array(0.0)}  # which version 1 lacks
    arrays = first | arrays if get("version") == 1 else arrays
    model = {key[6:]: array for key, array in arrays.items() if key.startswith("model.")}
    guide = Guide(tree.decode(model), limits) if model else None
    options = get("method"), get("step"), get("tol")
    setup = Setup(limits, *options, row("initial_tolls"), row("ceiling"), row("max_rise"), guide)
    checks.require("max_rise", setup.max_rise, setup.max_rise > 0, "it must be positive")
    rule = _restore_rule(get, "rule", rows)
    guided = _restore_guided(get, guide) if guide and "guided.tolls" in arrays else None
    flow_sum = checks.floats("flow_sum", arrays["flow_sum"]) if arrays["flow_sum"].size else None
    ledger = Ledger(
        _rules.Scaled(rule, row("scale")),
        checks.whole_number("rounds", get("rounds"), 0),
        row("posted"),
        row("largest_usage"),
        row("toll_sum"),
        row("excess_sum"),
        flow_sum,
        row("stand_in"),
        guided,
    )
    history = np.stack([checks.floats(name, get(f"history.{name}")) for name in COLUMNS], axis=1)
    if history.shape != (ledger.rounds, len(COLUMNS)):
        raise ValueError(f"its history has {len(history)} of {ledger.rounds} rounds")
    return records.checked(setup), ledger, history


def _restore_rule(get: Callable[[str], Any], prefix: str, rows: int) -> Any:
    kind, keys = _RULES[get(prefix)]
    parts = (
        _restore_rule(get, f"{prefix}.inner", rows) if key == "inner" else get(f"{prefix}.{key}")
        for key in keys
    )
    rule = records.checked(kind(*parts))
    shapes = dict.fromkeys(("moves", "drops"), (len(getattr(rule, "moves", ())), rows))
    _require_shapes(prefix, rule, shapes, (rows,))
    return rule


def _restore_guided(get: Callable[[str], Any], guide: Guide) -> Guided:
    within = {
        name: records.checked(kind(*(get(f"guided.{name}.{key}") for key in keys)))
        for name, (kind, keys) in _WITHIN_GUIDED.items()
    }
    guided = records.checked(Guided(*(within.get(key) or get(f"guided.{key}") for key in _GUIDED)))
    diary, habits, (rows, entries) = guided.diary, guided.habits, guide.limits.A.shape
    spells, width = diary.days.size, rows + entries * diary.has_flows
    _require_shapes("diary", diary, {"tolls": (spells, rows), "seen": (spells, width)}, (spells,))
    _require_shapes("habits", habits, {"noises": (len(habits.noises) or 1, 3)}, RATES.shape)
    shapes: dict[str, Shape] = dict.fromkeys(("values", "centre"), (guide.parameters.size,))
    shapes |= {
        "pulls": (entries if diary.has_flows else rows,),
        "flow": (entries * (guided.flow.size > 0),),
    }
    _require_shapes("guided", guided, shapes, (rows,))
    if not ((diary.days >= 1).all() and guided.fleet > 0 and 0 < habits.rate <= 1):
        raise ValueError("its days, its fleet or its rate is not positive")
    return guided


def _require_shapes(name: str, record: object, shapes: Mapping[str, Shape], usual: Shape) -> None:
    for key, value in vars(record).items():
        if np.ndim(value) and (
            value.shape != shapes.get(key, usual) or not np.isfinite(value).all()
        ):
            raise ValueError(f"{name}.{key} does not hold the numbers that it should")
