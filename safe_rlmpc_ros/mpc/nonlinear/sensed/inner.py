"""Between a problem and its inner one, whose states are followed by the motors' outputs."""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.problem.equations.motors import full_state
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.scene import Scene


class Inner:
    """Translates for one problem, whose own state has n entries.

    Attributes:
        problem: The inner one.
    """

    def __init__(self, outer: Problem) -> None:
        self.problem = outer.derived(full_state)
        self._n = len(outer.states)
        self._motors = np.s_[self._n : len(self.problem.states)]
        self._motor_target = self.problem.cost.state_target[self._motors]
        self._count = len(self._motor_target)

    def without_motors(self, point: Array) -> Array:
        """Return an inner s, x or (x, u) as the file's."""
        return np.delete(point, self._motors)

    def with_motors(self, point: Array, motors: Array | float) -> Array:
        """Return the file's s, x or (x, u), or rows of them, with these values for the motors."""
        return np.insert(point, [self._n] * self._count, motors, axis=-1)

    def target(self, states: Array) -> Array:
        """Return a state target, or rows of them. A motor's own has no weight."""
        return self.with_motors(states, self._motor_target)

    def scene(self, scene: Scene | None) -> Scene | None:
        """Return the same scene, which leaves the motors free."""
        if scene is None or not self._count:
            return scene
        return replace(
            scene,
            lower=self.with_motors(scene.lower, -np.inf),
            upper=self.with_motors(scene.upper, np.inf),
            narrowed=tuple(index + self._count * (index >= self._n) for index in scene.narrowed),
        )

    def outer_solution(self, solution: Solution, state: Array) -> Solution:
        """Return a solution of the inner problem as one for the file's x, `state`."""
        reference = solution.reference
        reference = None if reference is None else self.without_motors(reference)
        return replace(solution, state=state, reference=reference)

    def outer_parameters(self, theta: NonlinearParameters) -> NonlinearParameters:
        """Return the first inner θ without the motors, whose part of W is never learned."""
        is_own = ~self._motor_facets(theta)
        return replace(
            theta, M=theta.M[is_own, : self._n], m=theta.m[is_own], aim=theta.aim[: self._n]
        )

    def parameters(
        self, theta: NonlinearParameters, first: NonlinearParameters
    ) -> NonlinearParameters:
        """Return the inner θ for the file's `theta`, with the motors' part of the `first` one."""
        is_own = ~self._motor_facets(first)
        normals = self.with_motors(theta.M, 0.0)
        if np.array_equal(normals, first.M[is_own]):
            # In the same order, so that it can be compared with the first W.
            offsets = first.m.copy()
            offsets[is_own] = theta.m
            normals = first.M
        else:
            offsets = np.append(theta.m, first.m[~is_own])
            normals = np.vstack([normals, first.M[~is_own]])
        inner = replace(theta, M=normals, m=offsets, aim=self.target(theta.aim), origin=None)
        if not theta.aim_offset.size:
            return inner
        return replace(
            inner,
            aim_offset=self.with_motors(theta.aim_offset, 0.0),
            weight_factors=self.with_motors(theta.weight_factors, 1.0),
        )

    def _motor_facets(self, theta: NonlinearParameters) -> Array:
        return np.asarray(theta.M[:, self._motors].any(axis=1))
