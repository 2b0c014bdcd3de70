"""A learner's file. docs/learning.md describes the format."""

from dataclasses import fields
from typing import Any

import numpy as np

from mdpcg import _checks, _records, _sparse
from mdpcg._archive import Arrays, StrPath, decoding
from mdpcg._checks import Floats
from mdpcg.constraints import Constraints
from mdpcg.tolling import _adaptive, _rules
from mdpcg.tolling._ledger import COLUMNS, Ledger, Setup

KIND = "toll learner"
VERSION = 1
_BY_ROW = ("posted", "largest_usage", "toll_sum", "excess_sum")
# These names and the fields of these classes are the format. Changing one takes a new version.
_RULES: dict[str, Any] = {
    "dual_ascent": _rules.DualAscent,
    "accelerated": _rules.Accelerated,
    "probe": _adaptive.Probe,
    "secant": _adaptive.Secant,
    "scout": _adaptive.Scout,
    "averaging": _adaptive.Averaging,
}


def pack(setup: Setup, ledger: Ledger, columns: dict[str, Floats]) -> dict[str, Any]:
    starts, indices, values = _sparse.parts(setup.limits.A)
    rule: Any = ledger.rule.inner
    return {
        "limits.starts": starts,
        "limits.columns": indices,
        "limits.values": values,
        "limits.bounds": setup.limits.b,
        "limits.width": setup.limits.A.shape[1],
        "limits.flow_shape": np.array(setup.limits._flow_shape or (), np.int64),
        **{name: getattr(setup, name) for name in ("method", "step", "tol")},
        **{name: getattr(setup, name) for name in ("initial_tolls", "ceiling")},
        **{name: getattr(ledger, name) for name in ("rounds", *_BY_ROW)},
        "scale": ledger.rule.scale,
        "flow_sum": np.empty(0) if ledger.flow_sum is None else ledger.flow_sum,
        "rule": next(name for name, kind in _RULES.items() if isinstance(rule, kind)),
        **{f"rule.{item.name}": getattr(rule, item.name) for item in fields(rule)},
        **{f"history.{name}": column for name, column in columns.items()},
    }


def unpack(path: StrPath, arrays: Arrays) -> tuple[Setup, Ledger, Floats]:
    """The setup, the ledger, and the history with a row for each round."""
    with decoding(path):
        return _restore(arrays)


def _restore(arrays: Arrays) -> tuple[Setup, Ledger, Floats]:
    def get(name: str) -> Any:
        return arrays[name] if arrays[name].ndim else arrays[name].item()

    def by_row(name: str) -> Floats:
        return limits._by_row(name, get(name), infinite=name == "ceiling")

    parts = (get(f"limits.{name}") for name in ("starts", "columns", "values", "width"))
    limits = Constraints(_sparse.from_parts(*parts), get("limits.bounds"))
    limits._expect_shape(get("limits.flow_shape").tolist() or None)
    setup = Setup(
        limits, get("method"), get("step"), get("tol"), by_row("initial_tolls"), by_row("ceiling")
    )
    kind = _RULES[get("rule")]
    rule = _records.checked(kind(**{item.name: get(f"rule.{item.name}") for item in fields(kind)}))
    for name, value in vars(rule).items():
        shape = (len(rule.moves), len(limits)) if name in ("moves", "drops") else (len(limits),)
        if np.ndim(value) and (value.shape != shape or not np.isfinite(value).all()):
            raise ValueError(f"rule.{name} does not hold a number for each limit")
    flow_sum = _checks.floats("flow_sum", arrays["flow_sum"]) if arrays["flow_sum"].size else None
    scaled, vectors = _rules.Scaled(rule, by_row("scale")), {name: by_row(name) for name in _BY_ROW}
    ledger = Ledger(
        scaled, _checks.whole_number("rounds", get("rounds"), 0), flow_sum=flow_sum, **vectors
    )
    history = np.stack([_checks.floats(name, get(f"history.{name}")) for name in COLUMNS], axis=1)
    if history.shape != (ledger.rounds, len(COLUMNS)):
        raise ValueError(f"its history has {len(history)} of {ledger.rounds} rounds")
    return _records.checked(setup), ledger, history
