"""The true unknowns and the disturbances of one run of a study."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.noise import MEAN_LINGER
from safe_rlmpc_ros.simulation.physics import physics_type

# Up to this many corners are taken in turn. Of more, each run draws one.
MOST_CORNERS = 8


class DrawnTruth:
    """The true unknowns of one run: a corner of their ranges in even runs, anywhere in odd ones.

    Args:
        problem: The plant.
        ranges: Each unknown's (low, high), in the model's order.
        run: The run's number.
        generator: For all that is random.
    """

    def __init__(
        self,
        problem: Problem,
        ranges: dict[str, tuple[float, float]],
        run: int,
        generator: np.random.Generator,
    ) -> None:
        physics = physics_type(problem)
        self._possible = partial(physics.possible_unknowns, problem)
        self._disturbance_bounds = physics.disturbance_bounds(problem)
        self._may_change = np.array([each.changes for each in problem.model.unknowns], dtype=bool)
        self._generator = generator
        self._names = list(ranges)
        self._low, self._high = np.reshape(list(ranges.values()), (-1, 2)).T
        count = len(ranges)
        if run % 2:
            drawn = self._low + generator.random(count) * (self._high - self._low)
        else:
            corner = run // 2 if 2**count <= MOST_CORNERS else generator.integers(2**count)
            is_high = (int(corner) >> np.arange(count)) % 2 == 1
            drawn = np.where(is_high, self._high, self._low)
        self._values = self._possible(drawn)

    def unknowns(self) -> Iterator[Array]:
        """Return p for each sample. Those that change jump between the ends of their ranges."""
        if not self._may_change.any():
            return itertools.repeat(self._values)
        ends = self._lingering(self._low, self._high)
        return (self._possible(np.where(self._may_change, end, self._values)) for end in ends)

    def lingering_disturbances(self) -> Iterator[Array] | None:
        """Return d for each sample, lingering at the corners, if the plant has disturbances."""
        bounds = self._disturbance_bounds
        return self._lingering(-bounds, bounds) if len(bounds) else None

    def summary(self) -> dict[str, Any]:
        """Return what a run's summary says about the true unknowns."""
        values = dict(zip(self._names, self._values.tolist(), strict=True))
        return {"true_unknowns": values} if values else {}

    def _lingering(self, low: Array, high: Array) -> Iterator[Array]:
        while True:
            corner = np.where(self._generator.random(len(low)) < 0.5, low, high)
            yield from itertools.repeat(corner, self._generator.geometric(1 / MEAN_LINGER))
