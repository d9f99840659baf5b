"""The problem's own model as a plant."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.noise import uniform_noise

LOST = 1e100


class Plant:
    """s+ = A s + B a + offset + w, where a is the command of `model.delay` samples ago.

    Args:
        problem: The plant.
        seed: For the noise of `simulation.noise`.
        noise: Residuals to use instead.
        state: Where to start instead of `simulation.initial_state`, or of the first reference.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        noise: Iterator[Array] | None = None,
        state: Array | None = None,
    ) -> None:
        self._model = problem.model
        self._noise = noise or seeded_noise(problem, seed)
        self._pending = deque([problem.safety.idle_command] * problem.delay)
        self.state = np.array(_initial_state(problem) if state is None else state)

    def step(self, command: Array) -> Array:
        """Advance by one sample, and return the new state."""
        self._pending.append(command)
        applied, noise = self._pending.popleft(), next(self._noise)
        # An unstable plant that has been lost stops far away, short of an overflow.
        if math.hypot(*self.state.tolist()) < LOST:
            self.state = self._model.predict(self.state, applied) + noise
        return self.state


def seeded_noise(problem: Problem, seed: int) -> Iterator[Array]:
    """Return the noise that a `Plant` with this seed meets."""
    return uniform_noise(problem, np.random.default_rng([seed, 0]))


def _initial_state(problem: Problem) -> Array:
    if problem.simulation.initial_state is not None:
        return problem.simulation.initial_state
    reference, n = family_of(problem).build().parameters.reference, len(problem.states)
    return np.zeros(n) if reference is None else reference[:n]
