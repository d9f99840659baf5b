"""The three roles wired together in one process."""

import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Estimator
from safe_rlmpc_ros.loop.control.idling import UnseenPlantError, idle_warning
from safe_rlmpc_ros.loop.control.rehearsal import rehearse
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.learner import Learner
from safe_rlmpc_ros.loop.protocol.messages import Briefing, Message, Proposal, Status, Verdict
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.supervisor import Supervisor
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import Mode
from safe_rlmpc_ros.mpc.storage import save_parameters
from safe_rlmpc_ros.problem.schema import Problem

READERS: dict[type, tuple[str, ...]] = {
    Tick: ("supervisor", "learner"),
    Status: ("supervisor", "learner"),
    Proposal: ("supervisor",),
    Verdict: ("controller", "learner"),
    Briefing: ("controller",),
}
# With more inputs than this in a plan, to prepare for trajectories takes seconds and much memory.
LARGE_PLAN = 400


class SafeAgent:
    """A controller that improves its own MPC, with the same roles and messages as on a robot.

    Learning happens inside `step`, so some steps take milliseconds. Use the nodes where a command
    must never wait. All that is built only once is built by the constructor.

    Args:
        problem: The plant.
        seed: For exploration and the estimator. The same seed and states give the same result.
        parameters: What to start from, as `load_parameters` returns.
        estimator: Replaces the one that `learning.method` names.
        listener: Is called with every protocol message.
        simulated: `True` marks the evidence as a simulated plant's. `False` says that the plant is
            a robot, which takes over no such evidence. By default `parameters` keep their mark.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        *,
        parameters: Parameters | None = None,
        estimator: Estimator | None = None,
        listener: Callable[[Message], None] | None = None,
        simulated: bool | None = None,
    ) -> None:
        self.problem = problem
        self._listener = listener
        self.controller = Controller(problem, parameters, seed, simulated)
        self.learner = Learner(problem, seed, estimator)
        self.supervisor = Supervisor(problem)
        self._can_follow = _expects_trajectories(problem)
        rehearse(self.controller.policy, trajectories=self._can_follow, filtering=True)
        self._samples = 0
        self.deliver([self.controller.status()])
        warning = problem.derived(idle_warning)
        if warning is not None:
            logging.getLogger(__name__).warning("%s: %s", problem.source, warning)

    @property
    def parameters(self) -> Parameters:
        """The active parameters."""
        return self.controller.mpc.parameters

    @property
    def unknowns(self) -> dict[str, tuple[float, float]]:
        """The present range (low, high) of each of the model's unknowns, by name."""
        return self.controller.unknowns

    @property
    def mode(self) -> Mode:
        """How the last command was found: `optimal`, `backup`, `recovery` or `idle`."""
        return self.controller.mode

    @property
    def faults(self) -> list[str]:
        """What keeps the plant from its guarantee or its target, as the diagnostics would say."""
        errors, warnings = self.controller.faults()
        return [*errors, *filter(None, [self.learner.error]), *warnings]

    def step(
        self, state: ArrayLike, desired: ArrayLike | None = None, cost: float | None = None
    ) -> Array:
        """Return the command for a state of shape (n,). Successive calls are successive samples.

        Args:
            state: With `sensors`, only the measured states, in that key's order.
            desired: A command of shape (m,), which comes back unchanged if it is safe, and else
                changed as little as can be. At the first step without one the plant comes to rest.
            cost: With `cost.measured`, that of the sample which has just ended, if it is known.

        Raises:
            StateError: With `idle_command: hold`, if an episode's first state is not finite.
        """
        action = self.controller.act(state, self._next_time(), desired, cost)
        self.deliver(self.controller.report())
        return action

    def observe(
        self,
        state: ArrayLike,
        action: ArrayLike,
        time: float | None = None,
        cost: float | None = None,
    ) -> None:
        """Learn from a sample in which another controller gave the plant `action`."""
        with suppress(UnseenPlantError):
            self.controller.act(state, self._next_time() if time is None else time, cost=cost)
        self.deliver(self.controller.report(action))

    def reset(self) -> None:
        """Start a new episode: the next state does not follow from the last."""
        self.controller.let_go()
        # Leave a gap in time, so that a log of this run shows the break too.
        self._samples += 2 * bool(self._samples)

    def set_target(self, target: ArrayLike) -> None:
        """Head for the admissible steady state of least cost for a state target of shape (n,).

        It counts from the next `step`, and may change at every one.
        """
        self.controller.set_target(target)

    def set_trajectory(self, states: ArrayLike) -> None:
        """Follow states of shape (k, n) as closely as is safe, looking a horizon ahead.

        Row 0 is for the next `step`, and the last row is held as the target. For a large MPC
        whose file has no trajectory, the first call takes a while to prepare for them.
        """
        self.controller.set_trajectory(states)
        if not self._can_follow:
            rehearse(self.controller.policy, trajectories=True, filtering=False)
            self._can_follow = True

    def set_obstacles(self, obstacles: Mapping[str, Any]) -> None:
        """Keep clear of these, written as in a problem file, in place of the last call's.

        They are where they will be at the next `step`. One with a `speed` grows from then on, until
        it is set again. The file's own obstacles stay.
        """
        self.controller.surroundings.set_obstacles(obstacles)

    def set_points(self, points: ArrayLike) -> None:
        """Keep clear of still points, shape (k, 2) or (k, 3), in place of the last call's."""
        self.controller.surroundings.set_points(points)

    def set_limits(self, limits: Mapping[str, Any]) -> None:
        """Narrow limits by name, as in {"velocity": [-0.2, 0.2]}, in place of the last call's."""
        self.controller.surroundings.set_limits(limits)

    def set_tool_target(self, position: ArrayLike, orientation: ArrayLike | None = None) -> None:
        """Head for joint positions, near the present ones, that put an arm's tool in a pose.

        A pose that is out of reach is approached as far as the joints allow.

        Args:
            position: [x, y, z] in the frame of the URDF's root link.
            orientation: A quaternion [x, y, z, w]. By default any will do.
        """
        self.controller.set_tool_target(position, orientation)

    def expect_change(self, seconds: float) -> None:
        """Announce that the load may change within so many seconds, as in a pick or a release.

        The ranges of the unknowns reopen at the next `step`, and are learned again after that time.
        """
        self.controller.expect_change(seconds)

    def stop(self) -> None:
        """Drop the target or the trajectory, and come to rest near where the plant is."""
        self.controller.stop()

    def save(self, path: str | Path) -> None:
        """Write the active parameters and the evidence as a `parameters.json`."""
        status = self.controller.status()
        theta = status.proven_parameters(self.problem)
        save_parameters(path, self.problem, theta, status.evidence, status.version)

    def deliver(self, messages: Iterable[Message]) -> None:
        """Hand messages to their readers, and then the answers, until none is left."""
        queue = list(messages)
        for message in queue:
            if self._listener is not None:
                self._listener(message)
            for reader in READERS[type(message)]:
                queue += getattr(self, reader).receive(message)

    def _next_time(self) -> float:
        self._samples += 1
        return round((self._samples - 1) * self.problem.sample_time, 12)


def _expects_trajectories(problem: Problem) -> bool:
    """Say whether to prepare for trajectories before anybody has given one."""
    is_scheduled = any(entry.waypoints is not None for entry in problem.simulation.schedule)
    is_cheap = problem.mpc.horizon * len(problem.inputs) <= LARGE_PLAN
    return is_cheap or is_scheduled or problem.signals.trajectory is not None
