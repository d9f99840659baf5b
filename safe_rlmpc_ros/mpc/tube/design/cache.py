"""The parts that one problem's tube MPCs share. Most updates change only one of them."""

from functools import lru_cache

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError, SetError
from safe_rlmpc_ros.mpc.tube.design.constraints import Tube
from safe_rlmpc_ros.mpc.tube.design.feedback import Feedback
from safe_rlmpc_ros.mpc.tube.design.tightening import Tightening
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.polytope import Polytope


class TubeCache:
    """The last few feedbacks, noise sets, tightenings and tubes. Any thread may ask."""

    def __init__(self, problem: Problem) -> None:
        system = problem.system
        n = len(problem.states)

        @lru_cache(maxsize=8)
        def feedback(H: bytes) -> Feedback:
            return Feedback(system, np.frombuffer(H).reshape(system.weight.shape))

        @lru_cache(maxsize=4)
        def noise(M: bytes, m: bytes) -> Polytope:
            return Polytope(np.frombuffer(M).reshape(-1, n), np.frombuffer(m))

        @lru_cache(maxsize=8)
        def tightening(feedback: Feedback, M: bytes, m: bytes) -> Tightening:
            return Tightening(problem, feedback, noise(M, m))

        @lru_cache(maxsize=4)
        def tube(tightening: Tightening, reference: bytes) -> Tube:
            return Tube(tightening, np.frombuffer(reference))

        self.feedback = feedback
        self.tightening = tightening
        self.tube = tube


def feedback_for(problem: Problem, H: Array) -> Feedback:
    """Return the feedback for the stage weight H."""
    return problem.derived(TubeCache).feedback(H.tobytes())


def tightening_for(problem: Problem, H: Array, M: Array, m: Array) -> Tightening:
    """Return the tightening for the stage weight H and the noise set {w : M w <= m}."""
    feedback = feedback_for(problem, H)
    try:
        return problem.derived(TubeCache).tightening(feedback, M.tobytes(), m.tobytes())
    except SetError as error:
        raise ParameterError(f"the noise set is unusable: {error}") from None


def tube_for(tightening: Tightening, reference: Array) -> Tube:
    """Return the tube around a reference."""
    return tightening.problem.derived(TubeCache).tube(tightening, reference.tobytes())
