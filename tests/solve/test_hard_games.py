"""The first of the hard games. `stress.py` runs many more."""

import pytest

from hard_games import fault_of, hard_case

SEEDS = 200
# Tolls that jam however much room they get, and tolls so high that rounding needs the flows tied.
AWKWARD = [13841, 17196]


@pytest.mark.parametrize("seed", [*range(SEEDS), *AWKWARD])
def test_a_hard_game_is_solved_and_its_gap_holds(seed):
    assert fault_of(seed) is None, hard_case(seed).description
