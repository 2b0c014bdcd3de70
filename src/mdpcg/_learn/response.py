"""What passes between a toll learner and the players."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Response:
    """The players' answer to a set of tolls.

    Attributes:
        flow: Their flow.
        epsilon: A bound on how far its tolled potential is above the minimum. None if unknown.
        sampled: Whether the flow is a noisy count, and so conserves mass only on average.
    """

    flow: ArrayLike = field(repr=False)
    epsilon: float | None = None
    sampled: bool = field(default=False, kw_only=True)


Oracle: TypeAlias = Callable[..., Response | ArrayLike]
