from typing import ClassVar

from families import FAMILIES


class FamilySolves:
    """From the raw arrays, as in `compare_families.py`."""

    params: ClassVar = [list(FAMILIES)]
    param_names: ClassVar = ["family"]

    def setup(self, name):
        self.family = FAMILIES[name]()

    def time_solve(self, _):
        self.family.solve()
