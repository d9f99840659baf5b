"""An arm as a problem's model: its unknowns, its limits, and the command that holds it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.problem.model import LinearModel, Model, Unknown, digits
from safe_rlmpc_ros.problem.robot.description import EFFORT, POSITION, VELOCITY, Range, Robot
from safe_rlmpc_ros.problem.robot.dynamics import Dynamics


@dataclass(frozen=True, eq=False)
class RobotModel(Model):
    """The state is the n joint positions, and then their speeds.

    With effort commands the unknowns are the payload's mass and first moment in the tool's frame,
    then each joint's dry friction, then its viscous friction. Otherwise they are the servos' lags.
    """

    robot: Robot
    sample_time: float

    has_linear_observer = False

    def __getstate__(self) -> dict[str, Any]:
        return {"robot": self.robot, "sample_time": self.sample_time}

    @cached_property
    def dynamics(self) -> Dynamics:
        """The rigid-body dynamics, which need Pinocchio."""
        return Dynamics(self.robot)

    @property
    def digits(self) -> list[list[str]]:
        """The numbers that identify the arm. No path is among them, and no payload's shape."""
        robot = self.robot
        payload = robot.payload
        numbers: list[Any] = [robot.max_acceleration, robot.position_error, robot.servo_error]
        numbers += [robot.rotor_inertia, robot.disturbance, robot.tool_link.origin]
        numbers += [self.sample_time, payload.radius]
        numbers += [[unknown.low, unknown.high] for unknown in self.unknowns]
        if robot.velocity_error is not None:
            numbers.append(robot.velocity_error)
        for joint in robot.moving:
            numbers += [joint.parent, joint.origin, joint.axis, joint.is_prismatic]
            numbers += [joint.source, joint.multiplier, joint.offset]
        for link in sorted(robot.links, key=lambda link: link.name):
            if link.inertial.size:
                numbers += [link.joint, link.origin, link.inertial]
        # A sine's rounding error stands where a zero belongs, and differs between machines.
        rounded = np.concatenate([np.ravel(each) for each in numbers]).astype(float).round(9)
        digest = hashlib.sha256(" ".join(digits(rounded)).encode()).hexdigest()
        return [[robot.command, *robot.joints, digest]]

    @cached_property
    def unknowns(self) -> tuple[Unknown, ...]:
        """The parameters that learning narrows down."""
        robot = self.robot
        if robot.command != EFFORT:
            return self._for_each_joint("lag", robot.lag)
        payload = robot.payload
        moment = payload.most_mass * payload.radius
        return (
            Unknown("payload_mass", payload.least_mass, payload.most_mass, payload.mass),
            *(Unknown(f"payload_moment_{axis}", -moment, moment, 0.0) for axis in "xyz"),
            *self._for_each_joint("dry_friction", robot.dry_friction),
            *self._for_each_joint("viscous_friction", robot.viscous_friction),
        )

    @cached_property
    def tangent(self) -> LinearModel:
        """Separate joints that follow their commands. It only gives sizes."""
        robot = self.robot
        period = self.sample_time
        n = len(robot.joints)
        identity = np.eye(n)
        A = np.block([[identity, period * identity], [0 * identity, identity]])
        if robot.command == EFFORT:
            gain = period * robot.max_acceleration / robot.max_effort
        else:
            lag = (robot.lag.low + robot.lag.high) / 2 + period
            gain = period / lag
            A[n:, n:] -= np.diag(gain)
            if robot.command == POSITION:
                gain = gain / (4 * lag)
                A[n:, :n] = -np.diag(gain)
        B = np.vstack([0 * identity, np.diag(gain)])
        return LinearModel(frozen(A), frozen(B), frozen(np.zeros(2 * n)))

    def predict(self, state: Array, action: Array) -> Array:
        """Return a rough next state, by `tangent`. No guarantee rests on it."""
        n = len(self.robot.joints)
        if self.robot.command == EFFORT:
            action = action - np.apply_along_axis(lambda row: self.rest(row)[1], -1, state[..., :n])
        return self.tangent.predict(state, action)

    def rest(self, state: Array, unknowns: Array | None = None) -> tuple[Array, Array]:
        """Return the state at rest in the same pose, and the command that holds the arm there."""
        robot = self.robot
        position = state[: len(robot.joints)]
        still = np.zeros_like(position)
        resting = np.append(position, still)
        if robot.command == POSITION:
            return resting, position
        if robot.command == VELOCITY:
            return resting, still
        if unknowns is None:
            unknowns = np.array([unknown.value for unknown in self.unknowns])
        parameters = self.dynamics.parameters(unknowns[:4])
        return resting, self.dynamics.regressor(position, still, still) @ parameters

    def completed(self, states: Any) -> Any:
        """Return states of shape (..., 2n), given those or joint positions alone."""
        try:
            positions = np.array(states, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            return states  # Its reader says what is wrong with it.
        if positions.shape[-1] != len(self.robot.joints):
            return states
        return np.concatenate([positions, np.zeros_like(positions)], axis=-1)

    @property
    def box(self) -> tuple[Array, Array]:
        """The least and the greatest state and input that the URDF allows, shapes (3n,)."""
        robot = self.robot
        speed = Range(-robot.max_velocity, robot.max_velocity)
        effort = Range(-robot.max_effort, robot.max_effort)
        command = {POSITION: robot.position, VELOCITY: speed, EFFORT: effort}[robot.command]
        ranges = (robot.position, speed, command)
        return np.concatenate([r.low for r in ranges]), np.concatenate([r.high for r in ranges])

    def _for_each_joint(self, suffix: str, known: Range) -> tuple[Unknown, ...]:
        ranges = zip(self.robot.joints, known.low.tolist(), known.high.tolist(), strict=True)
        return tuple(
            Unknown(f"{joint}_{suffix}", low, high, (low + high) / 2) for joint, low, high in ranges
        )
