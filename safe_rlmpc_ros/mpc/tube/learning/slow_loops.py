"""What keeps learning cheap on a loop that takes thousands of samples to settle.

A solve reads every terminal row, and the terminal set's length grows with the settling time. But
one sample is then much like the next, so few of them need solving.
"""

import math

from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc

# A loop is slow if its terminal set has more steps than this.
SLOW_TERMINAL_STEPS = 500
MIN_TRANSITIONS = 4  # that a thinned batch keeps
# The most learning steps in as many samples as the terminal set has steps.
STEPS_WHILE_SETTLING = 256


def thinning_stride(mpc: TubeMpc) -> int:
    """Return how many samples one can stand for, which is one unless the loop is slow."""
    return math.ceil((mpc.tube.steps - mpc.tube.horizon) / SLOW_TERMINAL_STEPS)


def samples_between_steps(mpc: TubeMpc) -> float:
    """Return the spacing at which the work a sample stops growing with the settling time."""
    return (mpc.tube.steps - mpc.tube.horizon) / STEPS_WHILE_SETTLING


def thinned(mpc: TubeMpc, batch: Batch) -> Batch:
    """Return evenly spaced transitions that stand for the batch, with the last among them."""
    count = len(batch.states)
    stride = min(thinning_stride(mpc), count // MIN_TRANSITIONS)
    if stride <= 1:
        return batch
    kept = slice((count - 1) % stride, None, stride)
    return Batch(
        states=batch.states[kept],
        actions=batch.actions[kept],
        next_states=batch.next_states[kept],
        target=batch.target,
    )
