import numpy as np
from numpy.typing import NDArray

class Lottery:
    def __init__(
        self, starts: NDArray[np.int32], outcomes: NDArray[np.int32], totals: NDArray[np.float64]
    ) -> None: ...

def advance(
    bit_generator: np.random.BitGenerator,
    lottery: Lottery,
    places: NDArray[np.int32],
    counts: NDArray[np.int64],
) -> None: ...
