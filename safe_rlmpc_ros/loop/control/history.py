"""What the controller remembers of the samples before the present one."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.control.sample import SampleRecord
from safe_rlmpc_ros.problem.schema import Problem


class History:
    """Call `add` for each sample, once the plant's input in it is known.

    Attributes:
        count: How many samples were added.
        commands: The latest, oldest first, which the MPC's state includes. Shape (memory · m,).
        previous: The last sample, if the next state will make a transition with it.
        is_first: Whether no sample has come since an interruption.
        is_as_decided: Whether the plant got the command of the last decision.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.count = 0
        self.is_as_decided = False
        self.previous: SampleRecord | None = None
        self.commands = problem.idle_queue
        self.interrupt()

    def augmented(self, state: Array) -> Array:
        """Return x, shape (nx,), for the plant's state s."""
        return np.concatenate([state, self.commands]) if len(self.commands) else state

    def add(self, sample: SampleRecord) -> None:
        """Take in the sample that has just been acted on."""
        self.count += 1
        self.is_first = False
        self.previous = sample
        self.is_as_decided = sample.is_as_decided
        if len(self.commands):
            self.commands = np.append(self.commands, sample.action)[len(sample.action) :]
        if self._unknown_inputs:
            self._unknown_inputs -= 1
            self.previous = None

    def interrupt(self) -> None:
        """Note a gap. With a delay, the inputs that act in the next samples are not known."""
        self.previous = None
        self.is_first = True
        self._unknown_inputs = self._problem.delay
