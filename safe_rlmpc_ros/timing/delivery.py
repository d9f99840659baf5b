"""Whether the plant really got the last command. ROS does not say, so this goes by signs."""

import math
from collections import deque

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.interfaces.estimation import Predictor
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
        self._problem = problem
        self._settling = 0.0 if is_simulated else SETTLING
        self._ticks: deque[Tick] = deque(maxlen=3)
        self._heard_from = math.inf
        # One predicts under the latest command, and the other under an earlier one.
        self._latest = family_of(problem).estimation.predictor()
        self._earlier = family_of(problem).estimation.predictor()

    def on_match(self, is_heard: bool, steady: float) -> None:
        """Note whether every command topic has a subscriber."""
        self._heard_from = min(self._heard_from, steady + self._settling) if is_heard else math.inf

    def on_tick(self, tick: Tick) -> None:
        """Note a sample's state and command, and predict now so that no command waits for it."""
        self._ticks.append(tick)
        self._expect(self._latest, tick)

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
        state = np.array(sample.state)
        angles = self._problem.wrapping
        if angles is not None:
            state = angles.next_state(state, self._ticks[-1].state[: len(state)])
        if _fits(self._latest, state, noise, theta):
            return False
        for tick in list(self._ticks)[:-1]:
            self._expect(self._earlier, tick)
            if _fits(self._earlier, state, noise, theta):
                return True
        return False

    def _expect(self, predictor: Predictor, tick: Tick) -> None:
        """Predict from the latest state, under the command of `tick`."""
        system = self._problem.system
        acting = system.acting_input(tick.state, tick.action)
        predictor.expect(self._ticks[-1].state[: system.measured], acting)


def _fits(predictor: Predictor, state: Array, noise: Polytope, theta: Parameters) -> bool:
    w, contradicts, _ = predictor.explain(state, theta)
    return not contradicts and max((noise.M.dot(w) - noise.m).tolist()) <= 0
