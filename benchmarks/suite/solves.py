import itertools
from typing import ClassVar

import mdpcg
from games import GAMES, drifting_tolls, grid


class Solves:
    params: ClassVar = [list(GAMES)]
    param_names: ClassVar = ["game"]

    def setup(self, name):
        self.problem = GAMES[name]()
        self.game = self.problem.game()
        self.limits = self.problem.limits(self.game)
        self.solver = mdpcg.Solver(self.game)
        self.solver.solve()
        surcharges = drifting_tolls(self.limits, 10)
        self.surcharges = itertools.cycle(surcharges + surcharges[-2:0:-1])

    def time_build(self, _):
        self.problem.limits(self.problem.game())

    def time_cold(self, _):
        mdpcg.solve(self.game)

    def time_warm(self, _):
        self.solver.solve(surcharge=next(self.surcharges))

    def time_minimum_tolls(self, _):
        mdpcg.minimum_tolls(self.game, self.limits)

    def time_10_learning_rounds(self, _):
        mdpcg.learn_tolls(mdpcg.oracles.Equilibrium(self.game, self.limits), self.limits, rounds=10)


class Steps:
    """These do not depend on the machine's speed."""

    params: ClassVar = [list(GAMES), ["free", "capped"]]
    param_names: ClassVar = ["game", "limits"]
    unit = "steps"

    def setup(self, name, limits):
        self.result = GAMES[name]().solve(limits == "capped")

    def track_newton_steps(self, *_):
        return self.result.iterations

    def track_inner_steps(self, *_):
        return self.result.inner_iterations


class OtherCosts:
    def setup(self):
        self.crowd = mdpcg.examples.grid_crowd(crowding="states")
        self.beach = mdpcg.examples.beach_bar(places=100, horizon=30)

    def time_costs_on_states(self):
        mdpcg.solve(self.crowd)

    def time_log_costs(self):
        mdpcg.solve(self.beach)


class Overheads:
    def setup(self):
        self.solver = mdpcg.Solver(mdpcg.examples.left_right())
        self.solver.solve()

    def time_tiny_warm_solve(self):
        self.solver.solve()

    def time_build_manhattan(self):
        mdpcg.rideshare.manhattan()

    def timeraw_import(self):
        return "import mdpcg"

    def peakmem_capped_grid(self):
        grid(width=40).solve(with_caps=True)
