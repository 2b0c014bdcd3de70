"""A learner's file. docs/learning.md describes the format."""

from __future__ import annotations

from typing import Any

import numpy as np

from mdpcg._base import checks, sparse
from mdpcg._base.checks import Floats
from mdpcg._io import records
from mdpcg._io.archive import Arrays, decoding
from mdpcg._io.writing import StrPath
from mdpcg._model.constraints import Constraints, Layout, by_row, layout_of, with_layout
from mdpcg.tolling import _adaptive, _rules
from mdpcg.tolling._ledger import COLUMNS, Ledger, Setup

KIND = "toll learner"
VERSION = 1

# The names in this module are the format, so changing one takes a new version. Each rule's keys
# are in the order of its constructor's arguments.
_RULES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "dual_ascent": (_rules.DualAscent, ("tolls", "step")),
    "accelerated": (_rules.Accelerated, ("tolls", "step", "estimate", "anchor", "rounds")),
    "probe": (_adaptive.Probe, ("tolls", "first_excess", "rounds")),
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


def pack(setup: Setup, ledger: Ledger, columns: dict[str, Floats]) -> dict[str, Any]:
    starts, indices, values = sparse.parts(setup.limits.A)
    rule = ledger.rule.inner
    stage = next(name for name, (kind, _) in _RULES.items() if isinstance(rule, kind))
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
        "rule": stage,
        **{f"rule.{key}": part for key, part in records.parts(rule, _RULES[stage][1]).items()},
        **{f"history.{name}": column for name, column in columns.items()},
    }


def unpack(path: StrPath, arrays: Arrays) -> tuple[Setup, Ledger, Floats]:
    """The setup, the ledger, and the history with a row for each round."""
    with decoding(path):
        return _restore(arrays)


def _restore(arrays: Arrays) -> tuple[Setup, Ledger, Floats]:
    def get(name: str) -> Any:
        return arrays[name] if arrays[name].ndim else arrays[name].item()

    def row(name: str) -> Floats:
        return by_row(limits, name, get(name), infinite=name == "ceiling")

    parts = (get(f"limits.{name}") for name in ("starts", "columns", "values", "width"))
    limits = Constraints(sparse.from_parts(*parts), get("limits.bounds"))
    limits = with_layout(limits, Layout((), get("limits.flow_shape").tolist() or None))
    setup = Setup(
        limits, get("method"), get("step"), get("tol"), row("initial_tolls"), row("ceiling")
    )
    kind, keys = _RULES[get("rule")]
    rule = records.checked(kind(*(get(f"rule.{key}") for key in keys)))
    for name, value in vars(rule).items():
        shape = (len(rule.moves), len(limits)) if name in ("moves", "drops") else (len(limits),)
        if np.ndim(value) and (value.shape != shape or not np.isfinite(value).all()):
            raise ValueError(f"rule.{name} does not hold a number for each limit")
    flow_sum = checks.floats("flow_sum", arrays["flow_sum"]) if arrays["flow_sum"].size else None
    ledger = Ledger(
        _rules.Scaled(rule, row("scale")),
        checks.whole_number("rounds", get("rounds"), 0),
        row("posted"),
        row("largest_usage"),
        row("toll_sum"),
        row("excess_sum"),
        flow_sum,
    )
    history = np.stack([checks.floats(name, get(f"history.{name}")) for name in COLUMNS], axis=1)
    if history.shape != (ledger.rounds, len(COLUMNS)):
        raise ValueError(f"its history has {len(history)} of {ledger.rounds} rounds")
    return records.checked(setup), ledger, history
