"""The quadratic program that suggests a reference. Nothing rests on it: each answer is verified.

Its variables are each joint's speeds at the free knots, and a slack for each clearance that the
last plan falls short of.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import daqp
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.planning.goal import Costs, Goal
from safe_rlmpc_ros.mpc.arm.planning.rows import Rows, clearance_rows, torque_rows
from safe_rlmpc_ros.mpc.arm.planning.verification import Check, Pair
from safe_rlmpc_ros.mpc.arm.reference import Grid, Reference
from safe_rlmpc_ros.mpc.arm.steps import Steps
from safe_rlmpc_ros.mpc.arm.tracking.tube import Tracker
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.scene import Scene

# The next tube may be wider than the last, so the planner leaves room for this multiple of it.
WIDER = 1.08
# In radians or metres, and the same a second: room for the solver's tolerance.
ROUNDING = 1e-5
# In metres: to fall this far short of a clearance costs as much as a unit of speed.
SLACK = 1e-5
FREE = 1e30
# In metres: a clearance with less to spare is pressed on, if the goal pulls towards it.
PRESSED = 0.002
# For each radian that is left to the target, relative to the cost itself.
DAMPING = 4.0
MOST_DAMPING = 3.0


@dataclass(frozen=True, eq=False)
class Request:
    """One knot's planning problem.

    Attributes:
        backup: The last plan as seen from this knot. It always meets the program's constraints,
            unless a limit has narrowed.
        floors: For each pair that is too close already, the gap that it must keep.
        widest: The tracking law for the file's ranges, which an announced change brings back.
    """

    tracker: Tracker
    backup: Reference
    goal: Goal
    scene: Scene
    floors: dict[Pair, float]
    widest: Tracker
    _rows: dict[tuple[Check, int], Rows] = field(default_factory=dict, init=False)

    def clearances(self, check: Check, age: int) -> Rows:
        """Return the rows from a check that is `age` knots old. A second try needs them again."""
        if (check, age) not in self._rows:
            rows = clearance_rows(check, age, self.tracker, self.widest, self.floors)
            self._rows[check, age] = rows
        return self._rows[check, age]


class Program:
    """Suggests references for one problem."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        assert problem.robot is not None
        self._robot = problem.robot
        self._grid = grid
        n = len(problem.inputs)
        ahead = grid.ahead
        weights = np.diag(problem.cost.state_weight)[:n]
        self._weights = np.maximum(weights / (weights.max() or 1.0), 1e-3)
        self._joint_weights = np.diag(self._weights)[:, None, :, None]
        self._costs = Costs(grid, problem.robot.max_velocity)
        self._changes = np.kron(np.eye(n), np.eye(ahead, ahead - 1) - np.eye(ahead, ahead - 1, -1))
        self._travels = np.kron(np.eye(n), grid.step * np.tri(ahead - 1))
        self._iterations = problem.mpc.max_iterations or 20 * n * ahead

    def limits(self, check: Check, tracker: Tracker, scene: Scene) -> tuple[Array, Array]:
        """Return the positions and speeds, shapes (2n,), that leave room for a tube like this."""
        tube = check.tube
        n = len(tube.speed_margin)
        lower, upper = tracker.reference_limits(scene.lower, scene.upper)
        margins = WIDER * np.append(tube.position_margin, tube.speed_margin) + ROUNDING
        margins = np.minimum(margins, (upper - lower) / 2)
        lower = lower + margins
        upper = upper - margins
        lower[n:] = np.minimum(lower[n:] * tracker.speed_share, 0.0)
        upper[n:] = np.maximum(upper[n:] * tracker.speed_share, 0.0)
        return lower, upper

    def solving(
        self, request: Request, known: Sequence[tuple[Check, int]], pace: float
    ) -> Steps[Reference | None]:
        """Find a reference towards the goal in three steps, or `None` if the solver finds none.

        Args:
            request: What to plan.
            known: Checked references to linearise about, the likeliest last. Each comes with how
                many knots ago it was made.
            pace: The share of the limits on speed and acceleration to use.
        """
        robot = self._robot
        backup = request.backup
        n = len(robot.joints)
        latest, age = known[-1]
        lower, upper = self.limits(latest, request.tracker, request.scene)
        braking = backup.braking(robot.max_acceleration)
        slowest, fastest = self._speed_bounds(backup, braking, lower[n:], upper[n:], pace)
        positions = self._position_rows(backup, braking, lower[:n], upper[:n])
        present = backup.free_velocities.T.ravel()
        is_feasible = (
            positions.hold(present) and (np.clip(present, slowest, fastest) == present).all()
        )
        rows = [self._acceleration_rows(backup, pace if is_feasible else 1.0), positions]
        rows.append(torque_rows(latest, age, backup, request.scene, robot.max_acceleration))
        yield

        clearances = Rows.joined([request.clearances(*each) for each in known])
        hessian, slope = self._costs.of(request.goal, backup, lower[:n], upper[:n])
        hessian = (self._joint_weights * hessian[:, None]).reshape(len(present), len(present))
        slope = (self._weights[:, None] * slope).ravel()
        shortfall = clearances.lower - clearances.matrix @ present
        pressed = clearances.matrix[shortfall > -PRESSED] @ (hessian @ present + slope) > 0
        if pressed.any() and request.goal.target is not None:
            # The rows lack an obstacle's curvature, which counts the more the harder the goal
            # pulls. Without this stand-in, the arm would swing to and fro along the obstacle.
            pull = np.linalg.norm(request.goal.target - backup.positions[-1])
            damping = min(DAMPING * pull, MOST_DAMPING)
            slope = slope - damping * hessian @ present
            hessian = (1 + damping) * hessian
        bounds = Rows(np.zeros((0, len(present))), slowest, fastest)
        yield

        answer = self._minimise(hessian, slope, bounds, Rows.joined(rows), clearances, shortfall)
        if answer is None:
            return None
        speeds = np.clip(answer, slowest, fastest).reshape(n, -1).T
        return backup.with_velocities(np.where(np.abs(speeds) < 1e-9, 0.0, speeds))

    def _speed_bounds(
        self, backup: Reference, braking: Reference, lower: Array, upper: Array, pace: float
    ) -> tuple[Array, Array]:
        """Return the bounds on the variables. A limit that is not met yet yields to braking."""
        planned = backup.free_velocities
        slowest = np.maximum(lower, np.minimum(pace * lower, planned))
        fastest = np.minimum(upper, np.maximum(pace * upper, planned))
        slowest = np.minimum(slowest, braking.free_velocities)
        fastest = np.maximum(fastest, braking.free_velocities)
        return slowest.T.ravel(), fastest.T.ravel()

    def _position_rows(
        self, backup: Reference, braking: Reference, lower: Array, upper: Array
    ) -> Rows:
        """Return rows that keep the control points within the limits, where those are in reach."""
        grid = self._grid
        coasted = backup.control_points[grid.past]
        braked = braking.control_points[grid.past + 1 : -1]
        least = (np.minimum(lower, braked) - coasted).T.ravel()
        greatest = (np.maximum(upper, braked) - coasted).T.ravel()
        reach = np.outer(self._robot.max_velocity, grid.step * np.arange(1, grid.ahead)).ravel()
        is_near = (least > -reach) | (greatest < reach)
        return Rows(self._travels[is_near], least[is_near], greatest[is_near])

    def _acceleration_rows(self, backup: Reference, pace: float) -> Rows:
        grid = self._grid
        planned = np.abs(backup.accelerations[grid.past : -1])
        change = grid.step * np.maximum(pace * self._robot.max_acceleration, planned)
        start = np.zeros_like(change)
        start[0] = backup.planned_velocities[0]
        return Rows(self._changes, (start - change).T.ravel(), (start + change).T.ravel())

    def _minimise(
        self, hessian: Array, slope: Array, bounds: Rows, hard: Rows, soft: Rows, shortfall: Array
    ) -> Array | None:
        """Solve it. A soft row may stay short by as much as the backup does, at a price."""
        size = len(slope)
        short = np.flatnonzero(shortfall > 0)
        total = size + len(short)
        H = np.eye(total)
        H[:size, :size] = hessian
        A = np.zeros((len(hard.lower) + len(soft.lower), total))
        A[:, :size] = np.vstack([hard.matrix, soft.matrix])
        A[len(hard.lower) + short, size + np.arange(len(short))] = SLACK
        lower = np.concatenate([bounds.lower, np.zeros(len(short)), hard.lower, soft.lower])
        upper = np.concatenate(
            [bounds.upper, (shortfall[short] + ROUNDING) / SLACK, hard.upper, soft.upper]
        )
        answer, _, status, _ = daqp.solve(
            H,
            np.append(slope, np.zeros(len(short))),
            A,
            np.minimum(upper, FREE),
            np.maximum(lower, -FREE),
            np.zeros(len(lower), dtype=np.intc),
            iter_limit=self._iterations,
            primal_tol=1e-8,
        )
        # The tube's bounds rest on the limit on acceleration, so the solver's word is not enough.
        is_solved = status > 0 and hard.hold(answer[:size])
        return answer[:size] if is_solved else None
