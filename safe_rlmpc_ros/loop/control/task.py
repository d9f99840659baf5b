"""What the controller is asked to do: hold a target, follow a trajectory, or filter commands."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array, as_vector
from safe_rlmpc_ros.errors import StateError
from safe_rlmpc_ros.loop.control.tool_pose import tool_pose
from safe_rlmpc_ros.loop.protocol.messages import Orders, Target
from safe_rlmpc_ros.loop.protocol.tick import LARGEST_STATE, is_finite
from safe_rlmpc_ros.mpc.family import require_steering, steering_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.angles import unwrapped
from safe_rlmpc_ros.problem.attitude.quaternions import as_attitudes, continuous
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.scene import Scene


class Task:
    """The latest request counts. A trajectory's last row, and the place of a stop, become targets.

    Attributes:
        orders: The operator's, which hold the target.
        served: The target that the active θ's own reference is for.
        preview: In this sample, the trajectory's rows from now on, shape (horizon + 1, n).
        desired: In this sample, the command to filter, shape (m,).
        waiting_pose: A pose for the tool that came before the plant's first state.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.orders = Orders(0, Target(problem.cost.state_target))
        self.served = self.orders.target
        self.preview: Array | None = None
        self.desired: Array | None = None
        self.waiting_pose: tuple[Array, Array | None] | None = None
        # The trajectory, its present row, and the time at which that row was current.
        self._rows: Array | None = None
        self._row = 0
        self._time: float | None = None
        self._is_stopping = False
        # The last answer of `aim`, and what it was for.
        self._aim_state = self.served.state
        self._aimed_target: Target | None = None
        self._aimed_theta: Parameters | None = None

    @property
    def rows_left(self) -> int:
        """How many samples the trajectory has yet to run."""
        return 0 if self._rows is None else len(self._rows) - 1 - self._row

    @property
    def target_now(self) -> Array:
        """The trajectory's present row, or else the target. Shape (n,)."""
        return self.orders.target.state if self.preview is None else self.preview[0]

    @property
    def is_set(self) -> bool:
        """Whether the plant is to be at a target or on a trajectory, which a cost can judge."""
        return self.desired is None and not self.orders.target.is_stop

    def aim(self, theta: Parameters) -> Array:
        """Return the target with θ's offset: the same array for as long as neither changes."""
        target = self.orders.target
        if target is not self._aimed_target or theta is not self._aimed_theta:
            self._aim_state = target.aim(theta, self._problem)
            self._aimed_target = target
            self._aimed_theta = theta
        return self._aim_state

    def aimed_preview(self, theta: Parameters) -> Array | None:
        """Return `preview` with θ's offset."""
        if self.preview is None:
            return None
        return theta.offset_target(self.preview, self._problem)

    def set_target(self, target: ArrayLike) -> None:
        """Head for a state target of shape (n,)."""
        self.orders = self.orders.aimed_at(self._problem.model.completed(target), self._problem)
        self._rows = None
        self._is_stopping = False
        self.waiting_pose = None

    def set_tool_target(
        self, position: ArrayLike, orientation: ArrayLike | None, state: Array | None, scene: Scene
    ) -> None:
        """Head for a pose of the tool. Without the plant's `state`, it waits for the first one."""
        pose = tool_pose(position, orientation)
        self.reach(pose, self.orders.target.state if state is None else state, scene)
        if state is None:
            self.waiting_pose = pose

    def reach(self, pose: tuple[Array, Array | None], state: Array, scene: Scene) -> None:
        """Head for the state near `state` in which the tool has a position and a rotation."""
        self.set_target(steering_of(self._problem).tool_target(*pose, state, scene))

    def set_trajectory(self, states: ArrayLike) -> None:
        """Follow states of shape (k, n), one row a sample from the next on.

        Raises:
            StateError: If they have another shape, or are not finite.
        """
        problem = self._problem
        rows = _as_rows(problem.model.completed(states), len(problem.states))
        rows = as_attitudes(rows, problem.quaternions, "the trajectory")
        rows = continuous(unwrapped(rows, problem.angles), problem.quaternions)
        self.set_target(rows[-1])
        self._rows = rows
        self._row = 0
        self._time = None

    def stop(self) -> None:
        """Come to rest near where the plant is."""
        require_steering(self._problem)
        self._rows = None
        self._is_stopping = True
        self.waiting_pose = None

    def follow(self, orders: Orders) -> None:
        """Take in the supervisor's orders. A later target among them is the latest request."""
        known = self.orders.target
        self.orders = self.orders.updated(orders)
        if self.orders.target is not known:
            self._rows = None
            self._is_stopping = False

    def checked(self, desired: ArrayLike) -> Array | None:
        """Return a desired command as an array. One that is not finite counts as none."""
        require_steering(self._problem)
        command = as_vector(desired, len(self._problem.inputs), "desired command")
        return command if is_finite(command) else None

    def begin(
        self, state: Array, time: float, desired: Array | None, stop: Callable[[], Array]
    ) -> None:
        """Set `preview` and `desired` for a sample.

        Args:
            state: s, with its angles unwrapped.
            time: In seconds.
            desired: As `checked` returns it.
            stop: Gives the target that brings the plant to rest near where it is.
        """
        self.desired = desired
        self.preview = None
        if desired is not None:
            self._rows = None
            self._is_stopping = True
        elif self._is_stopping:
            self._is_stopping = False
            self._replace_target(stop(), is_stop=True)
        elif self._rows is not None:
            self._advance(self._rows, state, time)

    def unwind(self, state: Array, aim: Array) -> None:
        """Head for the target the short way round, also if θ's own `aim` is a turn away."""
        angles = self._problem.wrapping
        target = self.orders.target.state
        if angles is None or self.preview is not None:
            return
        is_served = self.orders.target.revision == self.served.revision
        is_wound = is_served and angles.target(aim, state) is not aim
        nearest = angles.target(target, state)
        if nearest is not target or is_wound:
            self._replace_target(nearest, self.orders.target.is_stop)

    def _advance(self, rows: Array, state: Array, time: float) -> None:
        if self._time is not None:
            # A trajectory keeps to the clock, whatever samples were missed.
            self._row += max(round((time - self._time) / self._problem.sample_time), 1)
        self._time = time
        if self._row >= len(rows) - 1:
            self._rows = None
            return
        ahead = self._row + np.arange(self._problem.mpc.horizon + 1)
        self.preview = rows.take(ahead, axis=0, mode="clip")
        angles = self._problem.wrapping
        if angles is not None:
            self.preview = angles.moved(self.preview, angles.target(self.preview[0], state))

    def _replace_target(self, state: Array, is_stop: bool) -> None:
        target = Target(state, self.orders.target.revision + 1, is_stop)
        self.orders = self.orders.with_target(target)


def _as_rows(states: ArrayLike, size: int) -> Array:
    try:
        rows = np.array(states, dtype=float)
    except (TypeError, ValueError) as error:
        raise StateError(f"the trajectory is not an array of numbers: {error}") from None
    if rows.ndim == 1 and size == 1:
        rows = rows[:, None]
    if rows.ndim != 2 or rows.shape[1] != size or not len(rows):
        raise StateError(f"the trajectory has shape {rows.shape}, but needs (samples, {size})")
    is_sound = (np.abs(rows) <= LARGEST_STATE / size).all(axis=1)
    if not is_sound.all():
        raise StateError(f"row {is_sound.argmin()} of the trajectory is not finite")
    return rows
