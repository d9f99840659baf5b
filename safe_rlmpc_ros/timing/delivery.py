"""Whether the plant really got the last command. ROS does not say, so this goes by signs."""

import math
from collections import deque

import numpy as np

from safe_rlmpc_ros.loop.tick import Tick
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.polytope import Polytope
from safe_rlmpc_ros.timing.sampler import Sample

# A subscriber learns of a match later than the publisher does, by up to this many seconds.
SETTLING = 0.25


class Delivery:
    """Finds samples that are on time, but do not follow from the command that was sent.

    Args:
        problem: The plant.
        is_simulated: Whether the clock is simulated, so that the plant may be far faster than ours.
    """

    def __init__(self, problem: Problem, is_simulated: bool) -> None:
        self._problem, self._settling = problem, 0.0 if is_simulated else SETTLING
        self._ticks: deque[Tick] = deque(maxlen=3)
        self._heard_from = math.inf
        self._predictor = family_of(problem).predictor_type(problem)

    def on_match(self, is_heard: bool, steady: float) -> None:
        """Note whether every command topic has a subscriber."""
        self._heard_from = min(self._heard_from, steady + self._settling) if is_heard else math.inf

    def on_tick(self, tick: Tick) -> None:
        """Note a sample's state and command."""
        self._ticks.append(tick)

    def is_connected(self, steady: float) -> bool:
        """Say whether commands have had a subscriber for long enough to reach it."""
        return steady >= self._heard_from

    def was_held(self, sample: Sample, noise: Polytope, theta: Parameters) -> bool:
        """Say whether the plant seems to have kept an earlier command, because ours came late.

        That takes three signs together: the timing has just been unsteady, the residual is outside
        W, and an earlier command would put it inside. With sensors there is no residual to go by.
        """
        if sample.is_steady or not self._ticks or self._problem.sensors:
            return False
        system, (*earlier, last) = self._problem.system, self._ticks
        before, state = last.state[: system.measured], np.array(sample.state)
        if (angles := self._problem.wrapping) is not None:
            state = angles.next_state(state, before)

        def fits(tick: Tick) -> bool:
            acting = system.acting_input(tick.state, tick.action)
            self._predictor.expect(before, acting)
            w, contradicts = self._predictor.explain(state, theta)
            return not contradicts and bool((noise.M @ w <= noise.m).all())

        return not fits(last) and any(map(fits, earlier))
