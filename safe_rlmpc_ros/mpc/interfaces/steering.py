"""Control towards a goal: for a family whose policy takes targets, trajectories and a filter."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.limit_use import LimitUse
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.problem.holding import holding_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.scene import Scene
from safe_rlmpc_ros.sets.evidence import Evidence


class Steering(ABC):
    """Where one problem's MPCs head, and what holds them back. Shapes use n states."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def is_pulled_by_inputs(self) -> bool:
        """Whether the price of the input that holds the plant keeps it short of its target."""
        return True

    @abstractmethod
    def aim(self, theta: Any) -> Array:
        """Return the state, shape (n,), that θ heads for if no target comes."""

    @abstractmethod
    def aimed(self, theta: Any, target: Array, evidence: Evidence) -> Parameters:
        """Return θ with the reference of least cost for a state target of shape (n,)."""

    @abstractmethod
    def resting_point(self, mpc: Any) -> Array:
        """Return the steady state (x, u) that `mpc` holds if no target comes."""

    @abstractmethod
    def limit_uses(self, decision: Decision) -> list[LimitUse]:
        """Return how the plan behind `decision` uses each limit. It solves nothing."""

    def obstruction(self, decision: Decision) -> str | None:
        """Say what the plan behind `decision` runs into, if the family knows its robot's shape."""
        return None

    def path(self, decision: Decision) -> Array:
        """Return a robot's planned joint positions, a row for each knot. Others have no rows."""
        return np.zeros((0, 0))

    def tool_positions(self, joints: Array) -> Array:
        """Return where a robot's tool is, shape (k, 3), for k rows of joint positions."""
        return np.zeros((0, 3))

    def tool_target(
        self, position: Array, rotation: Array | None, state: Array, scene: Scene
    ) -> Array:
        """Return a state target near `state`, shape (n,), in which the tool has a given pose.

        Args:
            position: In the base's frame, shape (3,).
            rotation: Shape (3, 3), or `None` if any will do.
            state: Where the plant is.
            scene: What the target should keep.

        Raises:
            MessageError: If the plant has no tool.
        """
        raise MessageError("a tool target needs a problem with a robot")

    def steady_moves(self, mpc: Any, point: Array) -> Array:
        """Return columns that span the moves between steady states near the point (x, u)."""
        return self.problem.system.steady_basis

    def stop_target(
        self, mpc: Any, plan: Solution | None, state: Array, unknowns: Array | None
    ) -> Array:
        """Return the target, shape (n,), that brings the plant to rest nearby.

        Args:
            mpc: The active one.
            plan: The last plan. If there is one, the plant rests where it ends.
            state: The plant's, shape (n,).
            unknowns: The best guess at the model's, if it has any.
        """
        problem = self.problem
        if plan is not None and plan.reference is not None:
            point = plan.reference
        else:
            rest, holding = holding_of(problem).rest(state, unknowns)
            point = np.append(rest, np.tile(holding, problem.memory + 1))
        if not self.is_pulled_by_inputs:
            return point[: problem.system.measured]
        return problem.system.resting_target(point, self.steady_moves(mpc, point))
