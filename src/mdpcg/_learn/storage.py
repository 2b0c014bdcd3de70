"""A learner's file. docs/files.md describes the format."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mdpcg._base import checks, sparse
from mdpcg._base.checks import Floats, Shape
from mdpcg._io import records, tree
from mdpcg._io.archive import Arrays, decoding
from mdpcg._io.writing import StrPath
from mdpcg._learn.margin import Margin
from mdpcg._learn.migration import upgraded
from mdpcg._learn.model_based.calibration import CalibratedModel
from mdpcg._learn.model_based.observations import Observations
from mdpcg._learn.model_based.trust import Trust
from mdpcg._learn.model_free.feedback import Feedback
from mdpcg._learn.model_free.quasi_newton import QuasiNewton
from mdpcg._learn.model_free.step_test import StepTest
from mdpcg._learn.options import Setup, checked_setup
from mdpcg._learn.recent import Recent
from mdpcg._learn.rules import Accelerated, DualAscent
from mdpcg._learn.state import COLUMNS, State
from mdpcg._learn.unmet import Watch
from mdpcg._model.constraints import Constraints, Layout, layout_of, with_layout

KIND = "toll learner"
VERSION = 3

# The names in this module are the format, so changing one takes a new version. A record is stored
# as its name under its key, and its fields, in the order given here, under `key.field`.
_RECORDS: dict[str, tuple[Any, str]] = {
    "state": (
        State,
        "rule recent watch margin calibrated scale rounds posted lowest highest largest_usage "
        "toll_sum excess_sum stand_in flow_sum",
    ),
    "dual_ascent": (DualAscent, "tolls step"),
    "accelerated": (Accelerated, "tolls step estimate anchor rounds"),
    "step_test": (StepTest, "tolls day"),
    "feedback": (Feedback, "tolls estimate gain drift owed response enough common averaged"),
    "quasi_newton": (
        QuasiNewton,
        "tolls estimate base base_excess rate moves drops radius share least_residual idle_rounds",
    ),
    "recent": (Recent, "tolls told"),
    "watch": (Watch, "stopped cleared weights bound days stuck_days first_toll first_excess"),
    "margin": (Margin, "spread score"),
    "calibrated": (
        CalibratedModel,
        "estimate least_tolls observed trust noises rate values centre pulls flow "
        "unexplained unseen fleet doubt",
    ),
    "observed": (Observations, "tolls seen days"),
    "trust": (Trust, "failure least_excess most_excess has_explained is_confirmed is_exact"),
}
_NAMES = {kind: name for name, (kind, _) in _RECORDS.items()}
_NUMBERS = "step", "tol", "price_scale", "share_of_days"
_BY_ROW = "initial_tolls", "ceiling", "max_rise", "max_fall"


def pack(setup: Setup, state: State, columns: dict[str, Floats]) -> dict[str, Any]:
    starts, indices, values = sparse.parts(setup.limits.A)
    try:
        model = tree.encode(setup.model.given) if setup.model else {}
    except TypeError:
        raise TypeError(
            "This learner's model is made of your own functions, and a file holds only numbers and "
            "text. Pickle the learner instead."
        ) from None
    return {
        "limits.starts": starts,
        "limits.columns": indices,
        "limits.values": values,
        "limits.bounds": setup.limits.b,
        "limits.width": setup.limits.A.shape[1],
        "limits.flow_shape": np.array(layout_of(setup.limits).flow_shape or (), np.int64),
        **(
            {} if setup.caps_shape is None else {"caps_shape": np.array(setup.caps_shape, np.int64)}
        ),
        **{key: getattr(setup, key) for key in ("method", *_NUMBERS, *_BY_ROW)},
        **_packed("state", state),
        **{f"model.{key}": array for key, array in model.items()},
        **{f"history.{name}": column for name, column in columns.items()},
    }


def _packed(key: str, value: Any) -> dict[str, Any]:
    if type(value) not in _NAMES:
        return {key: "none" if value is None else value}
    arrays = {key: _NAMES[type(value)]}
    for field, part in records.parts(value, _RECORDS[arrays[key]][1].split()).items():
        arrays |= _packed(f"{key}.{field}", part)
    return arrays


def _unpacked(key: str, arrays: Arrays) -> Any:
    value = arrays[key] if arrays[key].ndim else arrays[key].item()
    if not isinstance(value, str) or value == "none":
        return None if isinstance(value, str) else value
    kind, fields = _RECORDS[value]
    return records.checked(kind(*(_unpacked(f"{key}.{each}", arrays) for each in fields.split())))


def unpack(path: StrPath, arrays: Arrays) -> tuple[Setup, State, Floats]:
    """The setup, the state, and the history with a row for each round."""
    with decoding(path):
        is_old = arrays["version"].item() < VERSION
        setup = _setup_in(arrays)
        state = _unpacked("state", _as_arrays(upgraded(arrays, setup)) if is_old else arrays)
        _require_fit(setup, state)
        history = np.stack([checks.floats(key, arrays[f"history.{key}"]) for key in COLUMNS], 1)
        if history.shape != (state.rounds, len(COLUMNS)):
            raise ValueError(f"its history has {len(history)} of {state.rounds} rounds")
        return setup, state, history


def _as_arrays(state: State) -> Arrays:
    return {key: np.asarray(value) for key, value in _packed("state", state).items()}


def _setup_in(arrays: Arrays) -> Setup:
    """It passes the checks that a new learner's options do. Older versions lack some of those."""
    starts, columns, values = (arrays[f"limits.{key}"] for key in ("starts", "columns", "values"))
    matrix = sparse.from_parts(starts, columns, values, arrays["limits.width"].item())
    layout = Layout((), arrays["limits.flow_shape"].tolist() or None)
    limits = with_layout(Constraints(matrix, arrays["limits.bounds"]), layout)
    model = {key[6:]: array for key, array in arrays.items() if key.startswith("model.")}
    setup = checked_setup(
        limits,
        arrays["method"].item(),
        {key: (key in arrays and arrays[key].item()) or None for key in _NUMBERS},
        {
            key: None if np.all(arrays.get(key, np.inf) == np.inf) else arrays[key]
            for key in _BY_ROW
        },
        tree.decode(model) if model else None,
    )
    shape = limits.b.reshape(arrays["caps_shape"]).shape if "caps_shape" in arrays else None
    return replace(setup, caps_shape=shape)


def _require_fit(setup: Setup, state: State) -> None:
    """Every array has a number for each row, unless another shape is named here."""
    (rows, entries), rule, calibrated = setup.limits.A.shape, state.rule, state.calibrated
    days, pairs, flow = len(state.recent.tolls), len(getattr(rule, "moves", ())), state.flow_sum
    shapes: dict[str, Shape] = {
        "flow_sum": flow.shape if flow is not None and flow.size == entries else (),
        **dict.fromkeys(("recent.tolls", "recent.told"), (days, rows)),
        **dict.fromkeys(("rule.moves", "rule.drops"), (pairs, rows)),
    }
    fits: Any = isinstance(rule, DualAscent | Accelerated) == bool(setup.step)
    fits &= (
        0 <= getattr(rule, "day", 0) <= days
        and 0 <= getattr(rule, "rate", 0) <= 1
        and (state.scale > 0).all()
    )
    if calibrated and setup.model:
        spells, has_flows = calibrated.observed.days, calibrated.observed.has_flows
        own = {
            "observed.tolls": (spells.size, rows),
            "observed.seen": (spells.size, rows + entries * has_flows),
            "observed.days": (spells.size,),
            "noises": (len(calibrated.noises) or 1, 3),
            "pulls": (entries if has_flows else rows,),
            "flow": (entries * (calibrated.flow.size > 0),),
            **dict.fromkeys(("values", "centre"), (setup.model.parameters.size,)),
        }
        shapes |= {f"calibrated.{key}": shape for key, shape in own.items()}
        fits &= (spells >= 1).all() and calibrated.fleet > 0 and 0 <= calibrated.rate <= 1
    if not fits:
        raise ValueError("its state is none that a learner can be in")
    for key, array in _as_arrays(state).items():
        name = key.removeprefix("state.")
        may_lack = name in ("recent.told", "watch.stopped") or not array.ndim
        if array.shape not in ((), shapes.get(name, (rows,))) or not (
            may_lack or np.isfinite(array).all()
        ):
            raise ValueError(f"{key} does not hold the numbers that it should")
