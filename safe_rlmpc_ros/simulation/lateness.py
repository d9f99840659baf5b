"""Commands that reach a simulated plant late, by up to `safety.lateness`."""

import itertools
from collections import deque
from collections.abc import Iterator

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.motors import Piece
from safe_rlmpc_ros.simulation.noise import MEAN_LINGER


class LateLink:
    """Delivers one command a sample, in order. The plant holds the last that has arrived.

    Args:
        problem: The plant.
        lateness: Seconds for each command. One that would overtake another waits for it.
        held: The input until the first one arrives, shape (m,). By default the fixed idle command.

    Attributes:
        pieces: The inputs that the plant held in the last sample, each with its seconds.
    """

    def __init__(
        self, problem: Problem, lateness: Iterator[float], held: Array | None = None
    ) -> None:
        self._period = problem.sample_time
        self._lateness = lateness
        self._held = problem.safety.idle_command if held is None else held
        # Each command on its way, with its arrival in samples from the start of the present one.
        self._under_way: deque[tuple[float, Array]] = deque()
        self.pieces: list[Piece] = []

    def send(self, command: Array) -> Array:
        """Return the mean over this sample of the input that the plant holds, shape (m,)."""
        self._under_way.append((next(self._lateness) / self._period, np.array(command)))
        mean = np.zeros_like(self._held)
        now = 0.0
        self.pieces = []
        while self._under_way and self._under_way[0][0] < 1:
            arrival, arrived = self._under_way.popleft()
            mean += max(arrival - now, 0.0) * self._held
            self.pieces.append((self._held, max(arrival - now, 0.0) * self._period))
            now = max(arrival, now)
            self._held = arrived
        self._under_way = deque((arrival - 1, each) for arrival, each in self._under_way)
        self.pieces.append((self._held, (1 - now) * self._period))
        return mean + (1 - now) * self._held


def seeded_lateness(problem: Problem, seed: int) -> Iterator[float]:
    """Return the uniform lateness, in seconds, that a `Plant` with this seed meets."""
    generator = np.random.default_rng([seed, 5])
    return (generator.uniform(0, problem.safety.lateness) for _ in itertools.count())


def lingering_lateness(problem: Problem, generator: np.random.Generator) -> Iterator[float]:
    """Yield no lateness and the greatest by turns, lingering at each."""
    for lateness in itertools.cycle((problem.safety.lateness, 0.0)):
        yield from itertools.repeat(lateness, generator.geometric(1 / MEAN_LINGER))
