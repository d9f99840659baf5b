"""An arm's MPC for one θ, and the parts that all θ of a problem share."""

import math
from functools import lru_cache

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError, ProblemError
from safe_rlmpc_ros.mpc.arm.parameters import ArmParameters
from safe_rlmpc_ros.mpc.arm.planning.planner import Planner
from safe_rlmpc_ros.mpc.arm.reference import Grid
from safe_rlmpc_ros.mpc.arm.tracking.feedback import Feedback
from safe_rlmpc_ros.mpc.arm.tracking.lag import Lag
from safe_rlmpc_ros.mpc.arm.tracking.loads import Loads
from safe_rlmpc_ros.mpc.arm.tracking.servo import PositionTracker, VelocityTracker
from safe_rlmpc_ros.mpc.arm.tracking.torque import TorqueTracker
from safe_rlmpc_ros.mpc.arm.tracking.tube import Tracker
from safe_rlmpc_ros.mpc.base import Solution, no_plan
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.holding import idle_input
from safe_rlmpc_ros.problem.robot.defaults import LAGS_REMEMBERED
from safe_rlmpc_ros.problem.robot.description import EFFORT, POSITION
from safe_rlmpc_ros.problem.robot.model import RobotModel
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules

# An arm that is further outside its tube than it moves in this many seconds at full speed was moved
# by something else. W does not grow that far, and control starts afresh from where the arm is.
LOST_TIME = 0.04
FEWEST_INTERVALS = 3
TRACKERS_KEPT = 8


class Arm:
    """All that does not depend on θ.

    Attributes:
        first: The θ that the problem file describes.
        lost: How far outside its tube an arm has lost its reference, shape (2n,).
    """

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.model, RobotModel)
        self.model = problem.model
        robot = problem.model.robot
        self.robot = robot
        self._delay = problem.delay
        self._sample_time = problem.sample_time
        _refuse_unsupported(problem)
        noise = noise_rules(problem).first
        self.first = ArmParameters(
            M=noise.M,
            m=noise.m,
            least=np.array([unknown.low for unknown in self.model.unknowns]),
            most=np.array([unknown.high for unknown in self.model.unknowns]),
            reopenings=0,
            aim=problem.cost.state_target,
        )
        self.lost = np.append(LOST_TIME * robot.max_velocity, robot.max_velocity / 2)
        memory = (problem.delay + 1) * problem.sample_time
        if robot.command == EFFORT:
            loads = Loads(robot, self.first.least, self.first.most)
            self._feedback = Feedback.designed(self.model, problem.delay, loads)
            memory += self._feedback.settling_time
        else:
            memory += LAGS_REMEMBERED * robot.lag.high.max()
        samples, needed = robot.knots(problem.sample_time)
        self.grid = Grid(
            sample_time=problem.sample_time,
            samples=samples,
            past=math.ceil(memory / (samples * problem.sample_time)) + 2,
            ahead=max(min(problem.mpc.horizon // samples, needed), FEWEST_INTERVALS),
        )
        self.planner = Planner(problem, self.grid)
        self._tracker = lru_cache(TRACKERS_KEPT)(self._new_tracker)

    def lag(self, least: Array, most: Array) -> Lag:
        """Return the servos' whole delay for ranges of their own lags."""
        hold = self._sample_time if self.robot.command == POSITION else 0.0
        return Lag(least, most, self._delay * self._sample_time, hold)

    def tracker(self, least: Array, most: Array, widening: Array) -> Tracker:
        """Return the tracking law for some ranges. The same numbers give the same object."""
        return self._tracker(least.tobytes(), most.tobytes(), widening.tobytes())

    def _new_tracker(self, *key: bytes) -> Tracker:
        least, most, widening = map(np.frombuffer, key)
        if self.robot.command == EFFORT:
            loads = Loads(self.robot, least, most)
            return TorqueTracker(self.model, self.grid, loads, self._feedback, widening)
        kind = PositionTracker if self.robot.command == POSITION else VelocityTracker
        return kind(self.robot, self.grid, self.lag(least, most), widening)


class ArmMpc:
    """Vets θ, and holds its tracking laws.

    Attributes:
        tracker: For θ's ranges.
        first_tracker: For the file's ranges, which stand in when θ's are contradicted.
        allowance: How far outside the tube W lets a measurement be, shape (2n,).

    Raises:
        ParameterError: If θ is malformed, or its ranges or its W are wider than is allowed.
    """

    def __init__(self, problem: Problem, theta: Parameters | None = None) -> None:
        self.problem = problem
        arm = problem.derived(Arm)
        self.arm = arm
        self.parameters = arm.first if theta is None else _vetted(problem, arm, theta)
        theta = self.parameters
        self.noise = theta.noise_set(problem)
        self.allowance = theta.m.reshape(2, -1).max(axis=0)
        widening = np.maximum(self.allowance - arm.first.m[: len(self.allowance)], 0.0)
        if (widening > arm.lost).any():
            name = problem.states[(widening / arm.lost).argmax()]
            raise ParameterError(f"{name} was too far outside its tube for any noise to explain")
        self.tracker = arm.tracker(theta.least, theta.most, widening)
        self.first_tracker = arm.tracker(arm.first.least, arm.first.most, widening)

    def solve(self, state: Array, action: Array | None = None) -> Solution:
        """Return the plan that brings an arm in `state` to rest, if that one is verified."""
        measured = state[: len(self.problem.states)]
        plan = self.arm.planner.started(self.tracker, measured, self.problem.scene)
        command = self.tracker.command(plan.reference, plan.tube, 0, measured)
        if not plan.check.is_guaranteed or not (action is None or np.allclose(action, command)):
            return no_plan(self.problem, state)
        end = self.resting_point(plan.reference.positions[-1])
        return Solution(True, command, 0.0, state, reference=end)

    def resting_point(self, position: Array) -> Array:
        """Return the steady state (x, u) in a pose of shape (n,)."""
        theta = self.parameters
        state, command = self.arm.model.rest(position, (theta.least + theta.most) / 2)
        return np.append(state, np.tile(command, self.problem.memory + 1))

    def admits(self, state: Array, action: Array) -> bool:
        """Say no: one state and one command say nothing of the reference behind them."""
        return False

    def recover(self, state: Array) -> Array:
        """Return the command that holds the arm where it is."""
        return idle_input(self.problem, state[: len(self.problem.states)])

    def expected_cost(self, evidence: Evidence, state_target: Array) -> float:
        """Return zero: an arm's steps answer to the data, and not to a cost."""
        return 0.0


def _vetted(problem: Problem, arm: Arm, theta: Parameters) -> ArmParameters:
    if not isinstance(theta, ArmParameters):
        raise ParameterError("these parameters are not an arm's")
    first = arm.first
    theta.require_origin(problem)
    theta.require_shapes(
        M=first.M.shape,
        m=first.m.shape,
        least=first.least.shape,
        most=first.most.shape,
        reopenings=(),
        aim=first.aim.shape,
    )
    if not np.array_equal(theta.M, first.M) or (theta.m < first.m * (1 - 1e-9)).any():
        raise ParameterError("W must be a box that holds the encoders' error")
    if theta.reopenings < 0:
        raise ParameterError("reopenings is negative")
    is_inside = (first.least <= theta.least) & (theta.least <= theta.most)
    is_inside &= theta.most <= first.most
    if not is_inside.all():
        name = arm.model.unknowns[is_inside.argmin()].name
        raise ParameterError(f"the range of {name} is empty, or is not within the problem's")
    return theta


def _refuse_unsupported(problem: Problem) -> None:
    assert problem.robot is not None
    if problem.safety.require_proof and problem.robot.command == EFFORT:
        raise ProblemError(
            f"{problem.source}: safety.require_proof: the tube of an arm with effort commands "
            "rests on a margin, so no plan would be left. Drop this key, or use servo commands"
        )
    if problem.learning.update == "constrained":
        raise ProblemError(f"{problem.source}: learning.update: an arm learns by backtracking only")
    if problem.safety.filter == "scale":
        raise ProblemError(f"{problem.source}: safety.filter: an arm's filter is `nearest` only")
