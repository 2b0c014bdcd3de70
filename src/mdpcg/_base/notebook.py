"""The short view that a notebook shows of an object."""

from __future__ import annotations

import html
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

ROWS_SHOWN = 5
_LONGEST_TEXT = 120


def view(
    title: str,
    facts: Mapping[str, object],
    caption: str = "",
    table: Mapping[str, NDArray[Any]] | None = None,
) -> str:
    """The facts, and below them a table of a few rows. All text is escaped."""
    rows = "".join(_row([name], [value]) for name, value in facts.items())
    parts = [f"<p><b>{_text(title)}</b></p><table>{rows}</table>"]
    if table and len(next(iter(table.values()))):
        body = "".join(_row([], list(row)) for row in zip(*table.values(), strict=True))
        parts.append(f"<p>{_text(caption)}</p><table>{_row(list(table), [])}{body}</table>")
    # These classes keep MathJax from reading the text between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def highest(values: NDArray[Any]) -> NDArray[np.intp]:
    """The positions of the few largest values that are positive, largest first."""
    order = np.argsort(-values, kind="stable")[:ROWS_SHOWN]
    return order[values[order] > 0]


def _row(heads: list[Any], cells: list[Any]) -> str:
    first = "".join(f"<th>{_text(head)}</th>" for head in heads)
    return f"<tr>{first}{''.join(f'<td>{_text(cell)}</td>' for cell in cells)}</tr>"


def _text(value: object) -> str:
    text = f"{value:,.6g}" if isinstance(value, float) else "" if value is None else str(value)
    return html.escape(text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "...")
