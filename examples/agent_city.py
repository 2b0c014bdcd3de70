"""An agent-based city that keeps its costs to itself, and a learner that caps its centre.

The simulator uses nothing of mdpcg. The learner sees only a count for each hour.
"""

import numpy as np

import mdpcg

DRIVERS, DISTRICTS, HOURS = 2000, 5, 6
CENTRE, CAP = 2, 600
MOVES = np.array([-1, 0, 1])
NEXT = np.clip(np.arange(DISTRICTS)[:, None] + MOVES, 0, DISTRICTS - 1)  # by district and move


class City:
    """Taxi drivers in a row of districts. Each has private tastes, and now and then replans."""

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._homes = self._rng.integers(DISTRICTS, size=DRIVERS)
        self._tastes = self._rng.normal(0, 3, (DRIVERS, DISTRICTS))
        self._fares = np.outer([1.0, 1.2, 1.4, 1.3, 1.1, 0.9], [8, 11, 18, 11, 8])
        self._crowds = np.full((HOURS, DISTRICTS), DRIVERS / DISTRICTS)  # as remembered
        self._plans = np.ones((HOURS, DRIVERS, DISTRICTS), int)  # stay

    def week(self, tolls: np.ndarray) -> np.ndarray:
        """The mean count in each hour and district, late in a week with these tolls."""
        days = []
        for _ in range(7):
            self._replan(np.flatnonzero(self._rng.random(DRIVERS) < 0.5), tolls)
            days.append(self._drive())
            self._crowds += 0.7 * (days[-1] - self._crowds)
        return np.mean(days[-3:], axis=0)

    def _replan(self, who: np.ndarray, tolls: np.ndarray) -> None:
        costs = 0.008 * self._crowds - self._fares + tolls
        ahead = np.zeros((who.size, DISTRICTS))
        for hour in reversed(range(HOURS)):
            options = np.abs(MOVES) + 0.9 * ahead[:, NEXT] + 0.1 * ahead[..., None]
            self._plans[hour, who] = options.argmin(axis=2)
            ahead = costs[hour] - self._tastes[who] + options.min(axis=2)

    def _drive(self) -> np.ndarray:
        """One move in ten is stuck in traffic."""
        places, counts = self._homes, []
        for plan in self._plans:
            counts.append(np.bincount(places, minlength=DISTRICTS))
            wanted = NEXT[places, plan[np.arange(DRIVERS), places]]
            places = np.where(self._rng.random(DRIVERS) < 0.9, wanted, places)
        return np.array(counts)


def regulate(city: City, weeks: int) -> np.ndarray:
    """The tolls by hour and district. No toll can change where drivers are in the first hour."""
    capped = np.zeros((HOURS, DISTRICTS), bool)
    capped[1:, CENTRE] = True
    learner = mdpcg.TollLearner(np.where(capped, CAP, np.inf), price_scale=5)

    for week in range(weeks):
        tolls = learner.ask()
        counts = city.week(tolls)
        learner.tell(usage=counts)
        if week % 5 == 0:
            print(f"week {week:2}: tolls {tolls[capped].round(1)}, counts {counts[capped].round()}")
    return learner.estimate


if __name__ == "__main__":
    city = City(seed=0)
    final = regulate(city, weeks=40)
    print(f"at the end: tolls {final[1:, CENTRE].round(2)}")
    print(f"in the centre {city.week(final)[1:, CENTRE].round()}, under a cap of {CAP}")
