"""What a simulated plant asks of its physics. Shapes use n states and m inputs."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.separation import from_shape
from safe_rlmpc_ros.scene.shapes import Shape

# An unstable plant that has diverged stops this far away, short of an overflow.
DIVERGED = 1e100
# Into how many parts a sample is cut, to follow the motion within it.
PARTS = 8


class Step(NamedTuple):
    """What one sample starts from, and what is held during it.

    Attributes:
        state: s, shape (n,).
        action: The input that acts, shape (m,).
        disturbances: d, with one entry for each of `Physics.disturbance_bounds`.
        unknowns: The true p, in the model's order.
        motors: With `model.lag`, their outputs at the start, which then tend to `action`.
    """

    state: Array
    action: Array
    disturbances: Array
    unknowns: Array
    motors: Array | None = None


class Physics(ABC):
    """One plant's own motion, and the measures by which its limits and contacts are judged.

    It may keep a state of its own, such as a servo's, from one `advance` to the next. A robot that
    has its own shape, and no `body`, overrides `distances` and `travel`.

    Args:
        problem: The plant.
        seed: For anything random that it adds itself.

    Attributes:
        is_the_model: Whether it moves just as the controller's model does. If not, the difference
            may need all of W, so noise is added only if `simulation.noise` asks for it.
    """

    is_the_model: ClassVar[bool] = True

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem = problem

    @staticmethod
    def disturbance_bounds(problem: Problem) -> Array:
        """Return the largest magnitude of each disturbance."""
        return np.zeros(0)

    @staticmethod
    def possible_unknowns(problem: Problem, values: Array) -> Array:
        """Return the unknowns of a real plant, near some that were drawn from their ranges."""
        return values

    @abstractmethod
    def advance(self, step: Step) -> Array:
        """Return the state one sample later, shape (n,)."""

    def measure(self, state: Array, errors: Array) -> Array:
        """Return what the sensors give, for errors within their bounds."""
        return state[self.problem.sensed_indices] + errors

    def least_margin(self, x: Array, u: Array) -> float:
        """Return the least distance to a limit, as a share of its scale. It is negative beyond one.

        Args:
            x: The state after the last `advance`, and then any past commands. Shape (nx,).
            u: The command for that state, shape (m,).
        """
        return self.problem.system.least_margin(x, u)

    def path(self, step: Step, end: Array) -> Array:
        """Return states at even times through the last `advance`, ends included. Shape (k, n)."""
        return np.array([step.state, end])

    def travel(self, path: Array) -> Array:
        """Return how far the body's fastest point moves between states, (k, n) to (k - 1,)."""
        assert self.problem.body is not None
        corners = self.problem.body.corners(path)
        return np.linalg.norm(np.diff(corners, axis=0), axis=2).max(axis=1)

    def distances(self, states: Array, shape: Shape, shifts: Array) -> Array:
        """Return the body's distance from a shape in each state. It is negative in contact.

        Args:
            states: Shape (k, n).
            shape: An obstacle's.
            shifts: How far the obstacle has moved from `shape` at each state, shape (k, d).
        """
        body = self.problem.body
        assert body is not None
        relative = states.copy()
        relative[:, body.position] -= shifts
        return from_shape(body.at(relative), shape).gap


def ending_at(path: Array, end: Array) -> Array:
    """Return a path, shape (k, n), with the noise that leads it to `end` spread evenly over it."""
    return path + np.linspace(0, 1, len(path))[:, None] * (end - path[-1])
