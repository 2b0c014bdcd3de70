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


class FamilySteps:
    """These do not depend on the machine's speed."""

    params: ClassVar = [list(FAMILIES)]
    param_names: ClassVar = ["family"]
    unit = "steps"

    def setup(self, name):
        self.result = FAMILIES[name]().solve()

    def track_newton_steps(self, _):
        return self.result.iterations

    def track_inner_steps(self, _):
        return self.result.inner_iterations
