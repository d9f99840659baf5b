"""Whether a plant reaches its target, judged from its states alone."""

import math
from collections import deque

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.protocol.messages import Target
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.angles import wrapped
from safe_rlmpc_ros.problem.attitude.quaternions import signed_like
from safe_rlmpc_ros.problem.schema import Problem

REACHED = "reached"
APPROACHING = "approaching"
STALLED = "stalled"
BEYOND = "beyond a limit"
# A target is reached within this share of the move, but that is kept between these two distances.
SHARE_OF_MOVE = 0.15
NEAR = 0.02
FAR = 0.1
# States are judged in blocks of half a horizon, but of at least so many seconds and samples.
BLOCK_TIME = 1.0
BLOCK_SAMPLES = 10
# So many of a block's states are kept, at most.
KEPT_STATES = 32
# Progress is to come closer by this share of the distance within so many blocks. To move by the
# larger share in any direction counts too, since that may be a detour.
PROGRESS = 0.01
DETOUR = 0.2
BLOCKS = 3
# A stall ends once the plant has moved by this share of the distance that was left.
LEAVING = 0.4


class Yardstick:
    """Distances between states as the cost sees them, in scales of the state that costs most."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        weight = problem.cost.state_weight
        self.costs = np.diag(weight) * problem.system.scale[: len(weight)] ** 2
        self._weight = weight / (self.costs.max() or 1.0)
        is_free = () if problem.wrapping is None else problem.wrapping.is_free
        self._free_angles = tuple(np.flatnonzero(is_free).tolist())

    def error(self, states: Array, target: Array) -> Array:
        """Return `target` less `states`, shape (..., n), with turns taken the short way round."""
        target = signed_like(target, states, self._problem.quaternions)
        return wrapped(target - states, self._free_angles)

    def distance(self, states: Array, target: Array) -> Array:
        """Return the distance of a state, or of each row of states."""
        error = self.error(states, target)
        return np.sqrt(np.abs((error.dot(self._weight) * error).sum(axis=-1)))

    def leading_state(self, state: Array, target: Array) -> int:
        """Return the index of the state whose error costs most."""
        return int((np.diag(self._weight) * self.error(state, target) ** 2).argmax())

    def shortfall(self, state: Array, target: Array) -> str:
        """Say how far off the state is whose error costs most, as in "x 0.5 from its target"."""
        index = self.leading_state(state, target)
        error = abs(self.error(state, target)[index])
        return f"{self._problem.states[index]} {error:.2g} from its target of {target[index]:.4g}"

    def in_words(self, status: str, state: Array, target: Array) -> str:
        """Say how a move stands, given one of the statuses of `Approach`."""
        if status == REACHED:
            return "the target was reached"
        if status == BEYOND:
            name = self.limits_against(target)[0]
            return f"the target was not reached, since it is beyond the limit on {name}"
        state_of_move = "stalled" if status == STALLED else "was still on its way"
        shortfall = self.shortfall(state, target)
        return f"the target was not reached: the plant {state_of_move}, with {shortfall}"

    def limits_against(self, target: Array) -> list[str]:
        """Return the names of the limits on states that a target lies beyond."""
        problem = self._problem
        limits = problem.limits
        resting = limits.clip(problem.cost.input_target)
        is_broken = (limits.margins(target, resting) < 0) & ~limits.D.any(axis=1)
        names = [name for name, broken in zip(limits.names, is_broken, strict=True) if broken]
        if limits.expressions is not None:
            margins = limits.expressions.margins(target, resting)
            names += [limits.expressions.names[row] for row in np.flatnonzero(margins < 0)]
        return names


def is_goal(problem: Problem, target: Target) -> bool:
    """Say whether the controller is meant to bring the plant to `target`.

    It is not if the cost is a true one, or while `mpc.state_reference` stands in for a target.
    """
    is_waiting = problem.mpc.state_reference is not None and target.revision == 0
    is_tracking = problem.cost.is_quadratic and family_of(problem).steering is not None
    return is_tracking and not (is_waiting or target.is_stop)


class Approach:
    """Call `note` with each state. A plant that shuffles to and fro is stalled too.

    Attributes:
        status: As of the last whole block: `REACHED`, `APPROACHING`, `STALLED`, `BEYOND`, or
            `None` before the first.
        start: Where the present move began, shape (n,).
        target: Where it is to end.
        place: The mean state of the last block.
        tolerance: The distance within which the target counts as reached.
        samples: How long the move has taken, or took until its target was first reached.
    """

    def __init__(self, problem: Problem) -> None:
        self.yardstick = problem.derived(Yardstick)
        self._n = len(problem.states)
        timed = math.ceil(BLOCK_TIME / problem.sample_time)
        block = max(problem.mpc.horizon // 2, timed, BLOCK_SAMPLES)
        self._stride = math.ceil(block / KEPT_STATES)
        self._rows = np.zeros((block // self._stride, self._n))
        self.block = len(self._rows) * self._stride
        self._places: deque[Array] = deque(maxlen=BLOCKS + 1)
        self.target = problem.cost.state_target
        self.start = self.target
        self.place = self.target
        self._asked = self.target
        self._stalled_at = self.target
        self.tolerance = NEAR
        self.status: str | None = None
        self.samples = 0
        self._count = 0
        self._has_arrived = False
        self._is_beyond = False

    def restart(self) -> None:
        """Forget the move, as when the plant is given something else to do."""
        self._places.clear()
        self.status = None
        self.samples = 0
        self._count = 0
        self._has_arrived = False

    def note(self, state: Array, target: Array) -> bool:
        """Take in one sample's state and target, and say whether a block was judged."""
        if self._count and target is not self._asked and self._is_another(target):
            self.restart()
        self._asked = target
        if not self._count:
            self.start = state[: self._n]
            self.target = target
        row, skipped = divmod(self._count % self.block, self._stride)
        if not skipped:
            self._rows[row] = state[: self._n]
        self._count += 1
        if self._count % self.block:
            return False
        self._judge()
        return True

    def _is_another(self, target: Array) -> bool:
        """A target that is sent again, or with a little jitter, is still the same move."""
        return bool(self.yardstick.distance(self.target, target) > NEAR / 2)

    def _judge(self) -> None:
        if not self._places:
            self._is_beyond = bool(self.yardstick.limits_against(self.target))
            move = float(self.yardstick.distance(self.start, self.target))
            self.tolerance = min(max(SHARE_OF_MOVE * move, NEAR), FAR)
        self.place = self._rows.sum(axis=0) / len(self._rows)
        self._places.append(self.place)
        if not self._has_arrived:
            self.samples = self._count
        if self._is_beyond:
            self.status = BEYOND
        elif self.yardstick.distance(self._rows, self.target).min() <= self.tolerance:
            self.status = REACHED
            self._has_arrived = True
        elif self.status == STALLED:
            self.status = APPROACHING if self._has_left_stall() else STALLED
        elif self._is_progressing():
            self.status = APPROACHING
        else:
            self.status = STALLED
            self._stalled_at = self.place

    def _is_progressing(self) -> bool:
        if len(self._places) <= BLOCKS:
            return True
        gaps = self.yardstick.distance(np.array(self._places), self.target)
        is_closer = gaps[-1] < (1 - PROGRESS) * gaps[:-1].min()
        is_on_detour = self.yardstick.distance(self._places[0], self.place) > DETOUR * gaps[-1]
        return bool(is_closer or is_on_detour)

    def _has_left_stall(self) -> bool:
        """Ask for far more than progress takes, or noise would end the stall again and again."""
        distance = self.yardstick.distance
        moved = distance(self._stalled_at, self.place)
        return bool(moved > LEAVING * distance(self._stalled_at, self.target))
