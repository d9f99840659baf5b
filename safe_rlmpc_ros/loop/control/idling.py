"""What the plant gets while it is not controlled, and the input that control resumes from."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import StateError
from safe_rlmpc_ros.problem.holding import holding_of
from safe_rlmpc_ros.problem.schema import Problem

# In scales: how far a plant may be from a steady state, and still be taken to rest there.
SLACK = 0.02


class UnseenPlantError(StateError):
    """The idle command is to hold a plant of which no finite state has come."""

    def __str__(self) -> str:
        return (
            "the first state is not finite, so safety.idle_command: hold has no place to keep the "
            "plant in. Send it nothing until its state is known"
        )


class Idling:
    """Call `command` for each sample without control, and `resume` for the first state after one.

    Attributes:
        is_idle: Whether no state has been acted on since the start or the last idle command.
        last_seen: The plant's last state while it was in our charge, shape (n,), if there is one.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._holding = holding_of(problem) if problem.safety.idle_holds else None
        self.is_idle = True
        self.last_seen: Array | None = None
        self._sent: Array | None = None
        self._warning = problem.derived(idle_warning)
        self._was_moved = False

    @property
    def warnings(self) -> list[str]:
        """The `idle_warning`, while the default is in force, or if it has spoilt a start."""
        is_in_force = self.is_idle and self.last_seen is not None
        return [self._warning] if self._warning and (is_in_force or self._was_moved) else []

    def command(self, unknowns: Array | None) -> Array | None:
        """Return the idle command, shape (m,), or `None` if a plant to be held was never seen."""
        self.is_idle = True
        if self._holding is None:
            return self._problem.safety.idle_command.copy()
        if self._sent is None and self.last_seen is not None:
            self._sent = self._holding.rest(self.last_seen, unknowns)[1]
        return None if self._sent is None else self._sent.copy()

    def let_go(self) -> None:
        """Forget where the plant was, since somebody else may move it now."""
        self.is_idle = True
        self.last_seen = None
        self._sent = None

    def resume(self, state: Array, unknowns: Array | None, commands: Array) -> Array:
        """Return the past commands that control starts from, shape (memory · m,).

        Args:
            state: The plant's first since it was idle, shape (n,).
            unknowns: The best guess at the model's.
            commands: The last ones before it was idle, shape (memory · m,).
        """
        problem = self._problem
        sent = self._sent
        self.is_idle = False
        self._sent = None
        if not problem.memory:
            return problem.idle_queue
        if self._holding is None:
            if self._warning and not self._was_moved:
                default = problem.safety.idle_command
                self._was_moved = holding_of(problem).is_moved_by(default, state)
            return problem.idle_queue
        holding = self._holding.rest(state, unknowns)[1]
        if sent is not None and self._may_have_obeyed(sent, holding, commands):
            return np.tile(sent, problem.memory)
        return np.tile(holding, problem.memory)

    def _may_have_obeyed(self, sent: Array, holding: Array, commands: Array) -> bool:
        """Say whether our own commands can have left the plant where `holding` keeps it.

        Otherwise it was moved unseen, as by a teach pendant, and `sent` would throw it back.
        """
        m = len(sent)
        reach = np.abs(commands.reshape(-1, m) - sent).max(axis=0)
        slack = SLACK * self._problem.system.scale[-m:]
        return bool((np.abs(holding - sent) <= reach + slack).all())


def idle_warning(problem: Problem) -> str | None:
    """Return a warning if the file has no idle command, and the default would move the plant."""
    if problem.safety.is_idle_given:
        return None
    holding = holding_of(problem)
    command = problem.safety.idle_command
    if not any(holding.is_moved_by(command, place) for place in _likely_places(problem)):
        return None
    numbers = ", ".join(f"{value:g}" for value in command)
    default = "the input nearest to zero" if command.any() else "zero"
    return (
        f"there is no safety.idle_command, so the plant gets {default} whenever it is not "
        "controlled, and control starts from that. It would move a plant at rest. Set "
        "safety.idle_command: hold to keep the plant where it was last seen, or "
        f"[{numbers}] if that is what you want, as for a speed command"
    )


def _likely_places(problem: Problem) -> list[Array]:
    """Return the start, the target, and states on all sides of it. A robot may start anywhere."""
    n = len(problem.states)
    system = problem.system
    limits = problem.limits
    target = system.operating_point[:n]
    moves = np.random.default_rng(0).uniform(-0.5, 0.5, (2, n)) * system.scale[:n]
    around = np.clip(target + np.vstack([moves, -moves]), limits.state_min, limits.state_max)
    start = problem.simulation.initial_state
    return [target, *around] if start is None else [start, target, *around]
