"""mink as an arm's controller, and Ruckig's move times."""

import time
from xml.etree import ElementTree

import mink
import mujoco
import numpy as np
import ruckig

from safe_rlmpc_ros import Problem
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.robot.description import Robot
from safe_rlmpc_ros.scene.shapes import Plane, Sphere

# mink closes its distance to a target, a joint's end or an obstacle at this rate, in 1/s.
APPROACH_RATE = 5.0
SPEED_SHARE = 0.9
# In metres.
LEAST_DISTANCE = 0.01
DETECTION_DISTANCE = 0.3
# Of the feedback that makes a Panda follow mink, in N m/rad and N m s/rad.
STIFFNESS = np.array([400, 600, 400, 600, 150, 150, 120])
DAMPING = np.array([12, 40, 12, 25, 6, 6, 5])
# Franka's limit on jerk is about this many times that on acceleration, in 1/s.
JERK_RATIO = 500.0


class MinkAgent:
    """mink's differential kinematics, followed by feedback and the mid-range payload's torque.

    mink knows no acceleration or torque, so its changes of velocity are scaled down to the limit,
    and the torque is clipped.

    Attributes:
        seconds: The processor time of each of mink's solves.
    """

    mode = "optimal"

    def __init__(self, problem: Problem, link_pairs: set[tuple[str, str]]) -> None:
        robot = problem.robot
        self._problem = problem
        self._count = len(robot.joints)
        self.unknowns: dict[str, tuple[float, float]] = {}
        self.seconds: list[float] = []
        model = _mujoco_model(problem)
        gain = APPROACH_RATE * problem.sample_time
        self._configuration = mink.Configuration(model)
        self._configuration.update(problem.simulation.initial_state[: self._count])
        self._task = mink.PostureTask(model, cost=1.0, gain=gain)
        self._task.set_target(self._configuration.q)
        self._velocity = np.zeros(self._count)

        def geoms(link: str) -> list[int]:
            return mink.get_body_geom_ids(model, model.body(link).id)

        moving = [each for link in robot.links if link.joint >= 0 for each in geoms(link.name)]
        pairs = [(moving, [obstacle.name]) for obstacle in problem.obstacles]
        pairs += [(geoms(first), geoms(second)) for first, second in link_pairs]
        speeds = dict(zip(robot.joints, SPEED_SHARE * robot.max_velocity, strict=True))
        self._limits = [
            mink.ConfigurationLimit(model, gain=gain, min_distance_from_limits=0.02),
            mink.VelocityLimit(model, speeds),
            mink.CollisionAvoidanceLimit(
                model,
                pairs,
                # mink 1.3 divides this one by the period, though it bounds a displacement too.
                gain=gain * problem.sample_time,
                minimum_distance_from_collisions=LEAST_DISTANCE,
                collision_detection_distance=DETECTION_DISTANCE,
            ),
        ]

    def set_target(self, target: Array) -> None:
        """Head for joint positions."""
        self._task.set_target(target)

    def step(self, measurement: Array, desired: Array | None = None) -> Array:
        """Return the torque."""
        period = self._problem.sample_time
        if desired is not None:
            self.set_target(desired)
        started = time.thread_time()
        self._configuration.update()
        wanted = mink.solve_ik(
            self._configuration, [self._task], period, "daqp", limits=self._limits
        )
        self.seconds.append(time.thread_time() - started)

        robot = self._problem.robot
        planned = (wanted - self._velocity) / period
        planned /= max(1.0, np.abs(planned / robot.max_acceleration).max())
        self._velocity = self._velocity + period * planned
        self._configuration.integrate_inplace(self._velocity, period)
        dynamics = self._problem.model.dynamics
        position, velocity = np.split(measurement, 2)
        parameters = dynamics.parameters(np.array([robot.payload.mass]))
        torque = dynamics.regressor(position, self._velocity, planned) @ parameters
        torque += STIFFNESS * (self._configuration.q - position) + DAMPING * (
            self._velocity - velocity
        )
        return np.clip(torque, -robot.max_effort, robot.max_effort)


def ruckig_time(robot: Robot, start: Array, end: Array) -> float:
    """Return the time of Ruckig's move from rest to rest, which knows no torque or obstacle."""
    count = len(start)
    request = ruckig.InputParameter(count)
    request.current_position = start.tolist()
    request.target_position = end.tolist()
    request.max_velocity = robot.max_velocity.tolist()
    request.max_acceleration = robot.max_acceleration.tolist()
    request.max_jerk = (JERK_RATIO * robot.max_acceleration).tolist()
    trajectory = ruckig.Trajectory(count)
    ruckig.Ruckig(count).calculate(request, trajectory)
    return trajectory.duration


def _mujoco_model(problem: Problem) -> mujoco.MjModel:
    """Return the arm with its collision meshes, among its planes and spheres."""
    urdf = ElementTree.fromstring(problem.robot.urdf)
    for joint in urdf.findall("joint"):
        if joint.get("name") in problem.robot.locked:
            joint.set("type", "fixed")
            for mimic in joint.findall("mimic"):
                joint.remove(mimic)
    options = {"strippath": "false", "fusestatic": "false", "discardvisual": "true"}
    ElementTree.SubElement(ElementTree.SubElement(urdf, "mujoco"), "compiler", options)
    spec = mujoco.MjSpec.from_string(ElementTree.tostring(urdf, encoding="unicode"))
    for obstacle in problem.obstacles:
        geom = spec.worldbody.add_geom(name=obstacle.name)
        shape = obstacle.shape
        if isinstance(shape, Sphere):
            geom.pos = shape.center
            geom.size = [shape.radius, 0, 0]
        else:
            assert isinstance(shape, Plane) and shape.normal[2] == 1
            geom.type = mujoco.mjtGeom.mjGEOM_PLANE
            geom.pos = shape.point
            geom.size = [5, 5, 1]
    return spec.compile()
